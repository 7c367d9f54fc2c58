# The lab's echo server and traffic generator.
.PHONY: lab-programs

test-programs: lab-programs

lab-programs: $(B)/tests/echo

$(B)/tests/echo: $(call objects,tests/e2e/tools/echo.c)
	$(call say,LINK,$@)
	$(Q)mkdir -p $(@D)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(call libs,libevent_core)
