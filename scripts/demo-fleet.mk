# `sudo make demo-fleet` shows three balancers behind ECMP and BGP, in a lab of namespaces.
.PHONY: demo-fleet

demo-fleet:
	$(Q)scripts/deps build demo-fleet
	$(Q)$(MAKE) --no-print-directory -s -j$(shell nproc) all lab-programs
	$(Q)SHUNT_BUILD=$(abspath $(B)) exec $(PYTHON) -B scripts/demo_fleet.py
