# `sudo make demo-fleet` shows three balancers behind ECMP and BGP, in a lab of namespaces.
.PHONY: demo-fleet

demo-fleet:
	$(Q)scripts/deps build demo-fleet
	$(Q)$(MAKE) --no-print-directory -s -j$(shell nproc) all lab-programs
	$(Q)SHUNT_BUILD=$(abspath $(B)) exec $(PYTHON) -B scripts/demo_fleet.py

# The fleet's tests at full size. They print how many connections broke.
.PHONY: test-fleet

test-fleet:
	$(Q)scripts/deps build test
	$(Q)$(MAKE) --no-print-directory -j$(shell nproc) all lab-programs
	$(Q)SHUNT_FLEET_CONNECTIONS=10000 SHUNT_BUILD=$(abspath $(B)) $(PYTHON) -m pytest -qs \
		tests/e2e/test_fleet.py tests/e2e/test_second_chance.py $(T)
