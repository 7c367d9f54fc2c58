# Measurements in the lab, outside CI. Both need root, and take their script's options in ARGS=.
.PHONY: soak bench-http

soak: LAB_SCRIPT := soak
bench-http: LAB_SCRIPT := http_load
soak bench-http:
	$(Q)scripts/deps build test
	$(Q)$(MAKE) --no-print-directory -s -j$(shell nproc) all lab-programs
	$(Q)SHUNT_BUILD=$(abspath $(B)) PYTHONPATH=scripts exec $(PYTHON) -B \
		tests/bench/$(LAB_SCRIPT).py $(ARGS)
