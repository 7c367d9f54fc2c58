# `make fuzz` runs each target for FUZZ_SECONDS, and `make fuzz-NAME` runs one. The corpus grows in
# $(B)/fuzz/NAME.corpus, and an input that fails is left beside it.
FUZZ_SECONDS ?= 600
FUZZERS      := $(patsubst tests/fuzz/fuzz_%.c,%,$(wildcard tests/fuzz/fuzz_*.c))
FUZZED_SRC   := $(wildcard user/config/*.c user/util/*.c user/sync/export_parse.c)
FUZZ_FLAGS   := -O1 -gline-tables-only -fsanitize=fuzzer,address,undefined -fno-sanitize-recover=all

.PHONY: fuzz fuzz-programs

fuzz: $(FUZZERS:%=fuzz-%)
fuzz-programs: $(FUZZERS:%=$(B)/fuzz/%)
test-programs: fuzz-programs

fuzz-%: $(B)/fuzz/%
	$(Q)mkdir -p $<.corpus
	$(Q)$< -max_total_time=$(FUZZ_SECONDS) -timeout=60 -max_len=4096 -print_final_stats=1 \
		-dict=tests/fuzz/words.dict -artifact_prefix=$<- $<.corpus tests/fuzz/seeds/$*

$(B)/obj/fuzz/%.o: %.c | $(SKELETONS)
	$(call say,FUZZ,$<)
	$(Q)mkdir -p $(@D)
	$(Q)$(CLANG) $(USER_FLAGS) $(FUZZ_FLAGS) -MD -MP -c $< -o $@

$(B)/fuzz/libreaders.a: $(FUZZED_SRC:%.c=$(B)/obj/fuzz/%.o)
	$(Q)mkdir -p $(@D)
	$(Q)rm -f $@ && $(AR) rcs $@ $^

$(FUZZERS:%=$(B)/fuzz/%): $(B)/fuzz/%: $(B)/obj/fuzz/tests/fuzz/fuzz_%.o $(B)/fuzz/libreaders.a \
		$(B)/libcore.a $(B)/libshunt.a
	$(call say,LINK,$@)
	$(Q)$(CLANG) $(FUZZ_FLAGS) $^ -o $@ $(call libs,$(DAEMON_PACKAGES))
