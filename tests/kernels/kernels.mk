# `make test` boots Debian's 6.1 kernel under QEMU, and `make test-kernels` boots 6.12 too.
# Where a distribution lacks these packages, the tests say so and skip.
USER_C := $(shell find user -name "*.c" | sort)

.PHONY: test-kernels kernel-programs clang19 user-syntax

test-kernels:
	$(Q)scripts/deps build test
	$(Q)$(MAKE) --no-print-directory -j$(shell nproc) all kernel-programs
	$(Q)SHUNT_KERNELS='6.1 6.12' SHUNT_BUILD=$(abspath $(B)) $(PYTHON) -m pytest -q tests/kernels $(T)

test-programs: kernel-programs

kernel-programs:
	-$(Q)scripts/deps kernels
	$(Q)! command -v clang-19 >/dev/null || $(MAKE) --no-print-directory clang19

# Builds the BPF programs with clang 19, and has it check the rest, with warnings as errors.
clang19:
	$(Q)$(MAKE) --no-print-directory B=$(B)/clang19 CLANG=clang-19 CI=1 user-syntax

user-syntax: $(SKELETONS)
	$(call say,CHECK,"user/ with $(CLANG)")
	$(Q)$(CLANG) $(USER_FLAGS) -fsyntax-only $(USER_C)
