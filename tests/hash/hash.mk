# libshunt's benchmark, the figures and plots of docs/hashing.md, and the libmemcached peer.
HASH_PROGRAMS := $(patsubst %.c,$(B)/%,$(wildcard tests/hash/*.c))

.PHONY: bench-hash plots

test-programs: $(HASH_PROGRAMS)

$(B)/tests/hash/memcached_peer: HASH_PEER := libmemcached

$(HASH_PROGRAMS): $(B)/%: $(B)/obj/%.o $(call objects,user/util/base.c user/util/log.c \
		user/util/utf8.c) $(B)/libshunt.a
	$(call say,LINK,$@)
	$(Q)mkdir -p $(@D)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(call libs,libxxhash libmd $(HASH_PEER))

bench-hash: $(B)/tests/hash/bench_build $(B)/shunt
	$(Q)$<
	$(Q)echo
	$(Q)seq -f 'node-%g' 1000 | $(B)/shunt hash compare --nodes /dev/stdin

plots: $(B)/libshunt.so
	$(Q)scripts/deps plots
	$(Q)$(PYTHON) scripts/plot_hashing.py $< docs
