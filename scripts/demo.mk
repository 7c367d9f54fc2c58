# `sudo make demo` shows real HTTP through Shunt in a lab of namespaces. KEEP=1 leaves the lab up.
.PHONY: demo

demo:
	$(Q)scripts/deps build demo
	$(Q)$(MAKE) --no-print-directory -s -j$(shell nproc) all
	$(Q)SHUNT_BUILD=$(abspath $(B)) exec $(PYTHON) -B scripts/demo.py $(if $(filter-out 0,$(KEEP)),--keep)
