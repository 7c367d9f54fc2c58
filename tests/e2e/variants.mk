# Daemons that carry another BPF program, for tests to compare. Only the files that include the
# skeleton are compiled again; they come first, so the linker leaves the archive's own copies out.
VARIANTS  := $(B)/different/shuntd $(B)/unverifiable/shuntd $(B)/fast_only/shuntd
EMBEDDERS := $(shell grep -l '"shunt.skel.h"' $(CORE_SRC))

test-programs: $(VARIANTS)

$(VARIANTS): $(B)/%/shuntd: $(call objects,user/daemon/main.c) $(B)/libcore.a $(B)/libshunt.a \
			    tests/e2e/tools/variant.h
	$(Q)$(MAKE) --no-print-directory B=$(@D) SKELETONS=$(@D)/gen/shunt.skel.h \
		BPF_CFLAGS='-include tests/e2e/tools/variant.h -DVARIANT_$*' \
		$(EMBEDDERS:%.c=$(@D)/obj/%.o)
	$(call say,LINK,$@)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $(EMBEDDERS:%.c=$(@D)/obj/%.o) $(filter-out %.h,$^) -o $@ \
		$(call libs,$(DAEMON_PACKAGES))
