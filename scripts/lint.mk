# `make lint` checks every source file that git knows. A file that passed clang-tidy is checked
# again only when it, or a header, has changed.
SOURCES  = $(shell git ls-files --cached --others --exclude-standard)
C_FILES  = $(wildcard $(filter %.c %.h,$(SOURCES)))
SCRIPTS  = $(shell grep -lsE '^#!/bin/(ba)?sh|^# shellcheck shell=' $(SOURCES))
TYPED    = $(filter-out tests/%,$(filter %.py,$(SOURCES))) \
	   $(filter-out tests/bench/test_%,$(wildcard tests/bench/*.py))

.PHONY: lint tidy format

lint:
	$(Q)clang-format --dry-run --Werror $(C_FILES)
	$(Q)$(PYTHON) scripts/check_layout.py
	$(Q)shellcheck -x $(SCRIPTS)
	$(Q)$(PYTHON) -m flake8
	$(Q)$(if $(strip $(TYPED)),$(PYTHON) -m mypy --cache-dir $(B)/mypy --no-error-summary $(TYPED))
	$(Q)$(MAKE) --no-print-directory -k -j$(shell nproc) tidy

format:
	$(Q)clang-format -i $(C_FILES)

ifneq ($(filter tidy,$(MAKECMDGOALS)),)
tidy: $(patsubst %,$(B)/tidy/%.ok,$(filter %.c,$(C_FILES)))

$(B)/tidy/%.ok: % .clang-tidy | $(SKELETONS)
	$(call say,TIDY,$<)
	$(Q)mkdir -p $(@D)
	$(Q)$(CLANG) $(tidy_flags) -MM -MP -MT $@ -MF $@.d $<
	$(Q)clang-tidy --quiet $< -- $(tidy_flags) >$@.log 2>&1 || { cat $@.log; exit 1; }
	$(Q)touch $@

tidy_flags = $(if $(filter %.bpf.c,$<),$(BPF_FLAGS),$(USER_FLAGS))
-include $(shell find $(B)/tidy -name '*.d' 2>/dev/null)
endif
