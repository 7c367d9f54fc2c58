# The lab's echo server and traffic generator.
LAB_PROGRAMS := $(B)/tests/echo $(B)/tests/traffic

.PHONY: lab-programs

test-programs: lab-programs

lab-programs: $(LAB_PROGRAMS)

$(B)/tests/echo: $(call objects,tests/e2e/tools/echo.c)
$(B)/tests/traffic: $(call objects,$(addprefix tests/e2e/tools/,traffic.c hold.c numbered.c flood.c))
$(LAB_PROGRAMS):
	$(call say,LINK,$@)
	$(Q)mkdir -p $(@D)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(call libs,libevent_core jansson)
