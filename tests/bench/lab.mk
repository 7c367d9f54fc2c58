# Measurements in the lab, outside CI. All need root, and take their script's options in ARGS=.
.PHONY: soak chaos bench-http

soak: LAB_SCRIPT := soak
chaos: LAB_SCRIPT := chaos
bench-http: LAB_SCRIPT := http_load
soak chaos bench-http:
	$(Q)scripts/deps build test
	$(Q)$(MAKE) --no-print-directory -s -j$(shell nproc) all lab-programs
	$(Q)SHUNT_BUILD=$(abspath $(B)) PYTHONPATH=scripts exec $(PYTHON) -B \
		tests/bench/$(LAB_SCRIPT).py $(ARGS)
