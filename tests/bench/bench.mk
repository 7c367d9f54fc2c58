# The packet path's benchmarks, which need root. KATRAN= names a compiled Katran data plane to
# measure in the same run, and ARGS= takes the script's options. docs/performance.md has the method.
.PHONY: bench bench-rate bench-scale

test-programs: $(B)/bench/driver.bpf.o

$(B)/bench/driver.bpf.o: tests/bench/driver.bpf.c $(wildcard include/*.h)
	$(call say,BPF,$@)
	$(Q)mkdir -p $(@D)
	$(Q)$(CLANG) $(BPF_FLAGS) -c $< -o $@

bench: BENCH := packet_cost.py $(if $(KATRAN),--katran $(KATRAN))
bench-rate: BENCH := packet_rate.py $(if $(KATRAN),--katran $(KATRAN))
bench-scale: BENCH := scale.py
bench bench-rate bench-scale:
	$(Q)scripts/deps build test
	$(Q)$(MAKE) --no-print-directory -s -j$(shell nproc) all $(B)/bench/driver.bpf.o
	$(Q)SHUNT_BUILD=$(abspath $(B)) PYTHONPATH=scripts exec $(PYTHON) -B tests/bench/$(BENCH) $(ARGS)
