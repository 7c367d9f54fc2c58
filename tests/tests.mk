# `make test` runs everything through pytest; T= takes pytest's arguments.
# Tests spend much of their time waiting, so more of them run at once than there are cores.
JOBS     ?= 3
SANITIZE := -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer
UNIT     := $(patsubst tests/unit/%.c,$(B)/tests/%,$(wildcard tests/unit/test_*.c))

.PHONY: test test-programs unit-programs sanitized-programs thread-sanitized-programs

test:
	$(Q)scripts/deps build test
	$(Q)$(MAKE) --no-print-directory -j$(shell nproc) all test-programs
	$(Q)SHUNT_BUILD=$(abspath $(B)) $(PYTHON) -m pytest -q -n $(JOBS) --dist loadfile $(T)

# The other makefiles under tests/ add their programs to this target.
test-programs: unit-programs sanitized-programs thread-sanitized-programs

unit-programs: $(UNIT)

sanitized-programs:
	$(Q)$(MAKE) --no-print-directory B=$(B)/sanitized CFLAGS='$(SANITIZE)' unit-programs \
		$(B)/sanitized/shuntd

thread-sanitized-programs:
	$(Q)$(MAKE) --no-print-directory B=$(B)/thread-sanitized CFLAGS='-O1 -g -fsanitize=thread' \
		$(B)/thread-sanitized/shuntd

$(B)/tests/test_%: $(B)/obj/tests/unit/test_%.o $(B)/libcore.a $(B)/libshunt.a
	$(call say,LINK,$@)
	$(Q)mkdir -p $(@D)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(call libs,cmocka $(DAEMON_PACKAGES)) $(TEST_LIBS)
