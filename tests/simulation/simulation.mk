# `make simulate` runs the model through random faults. ARGS= takes the events and the first seed.
SIMULATION_OBJ := $(call objects,$(wildcard tests/simulation/*.c))

.PHONY: simulate

unit-programs: $(B)/tests/simulation

$(B)/tests/simulation: $(SIMULATION_OBJ) $(B)/libcore.a $(B)/libshunt.a
	$(call say,LINK,$@)
	$(Q)mkdir -p $(@D)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(call libs,yaml-0.1 jansson libxxhash libmd)

simulate: $(B)/tests/simulation
	$(Q)$< $(ARGS)
