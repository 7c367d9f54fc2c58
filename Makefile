# `make` builds into build/ and installs nothing. docs/contributing.md lists the other targets.
VERSION := 0.1.0

B        ?= build
CLANG    ?= clang
BPFTOOL  ?= $(firstword $(shell command -v bpftool) /usr/sbin/bpftool)
PYTHON   ?= /usr/bin/python3
CFLAGS   ?= -O2 -g
Q        := $(if $(V),,@)
say       = $(if $(V),,@printf '  %-6s %s\n' $(1) $(2))

DAEMON_PACKAGES := libbpf libevent libcurl openssl yaml-0.1 jansson libmnl libxxhash libmd
CLI_PACKAGES    := libbpf libcurl yaml-0.1 jansson libmnl libxxhash libmd ncursesw
libs = $(shell pkg-config --libs $(1)) -lm -pthread

WARNINGS   := -Wall -Wextra $(if $(CI),-Werror)
USER_FLAGS := -std=gnu11 -D_GNU_SOURCE -DSHUNT_VERSION='"$(VERSION)"' -Iinclude -Iuser \
	      -isystem $(B)/gen $(WARNINGS) -Wshadow -Wmissing-prototypes
# The BPF target has no asm/ headers of its own, so it borrows the host's.
BPF_FLAGS  := -target bpf -mcpu=v3 -std=gnu11 -O2 -g -ffreestanding -fno-strict-aliasing -Iinclude -Ibpf $(WARNINGS) \
	      -idirafter /usr/include/$(shell $(CC) -print-multiarch) -fdebug-prefix-map=$(CURDIR)=.

objects    = $(patsubst %.c,$(B)/obj/%.o,$(1))
HASH_SRC  := $(wildcard user/hash/*.c)
CLI_SRC   := $(shell find user/cli -name "*.c" | sort)
CORE_SRC  := $(filter-out $(HASH_SRC) $(CLI_SRC) user/daemon/main.c,$(wildcard user/*/*.c))
BPF_OBJ   := $(patsubst bpf/%.c,$(B)/%.o,$(wildcard bpf/*.bpf.c))
SKELETONS := $(patsubst $(B)/%.bpf.o,$(B)/gen/%.skel.h,$(BPF_OBJ))

.PHONY: all clean
.DELETE_ON_ERROR:
.SECONDARY:

all: $(B)/shuntd $(B)/shunt $(BPF_OBJ) $(B)/libshunt.a $(B)/libshunt.so

$(B)/%.bpf.o: bpf/%.bpf.c
	$(call say,BPF,$@)
	$(Q)mkdir -p $(@D) $(B)/obj/bpf
	$(Q)$(CLANG) $(BPF_FLAGS) $(BPF_CFLAGS) -MMD -MP -MF $(B)/obj/bpf/$*.d -c $< -o $@

# The linker drops DWARF and keeps BTF, so that the programs carry only what the kernel needs.
$(B)/gen/%.skel.h: $(B)/%.bpf.o
	$(call say,SKEL,$@)
	$(Q)mkdir -p $(@D)
	$(Q)$(BPFTOOL) gen object $(B)/gen/$*.o $<
	$(Q)$(BPFTOOL) gen skeleton $(B)/gen/$*.o name $(subst -,_,$*)_bpf > $@

$(B)/obj/%.o: %.c | $(SKELETONS)
	$(call say,CC,$<)
	$(Q)mkdir -p $(@D)
	$(Q)$(CC) $(USER_FLAGS) $(CPPFLAGS) $(CFLAGS) $(OBJECT_FLAGS) -MD -MP -c $< -o $@

$(call objects,$(HASH_SRC)): OBJECT_FLAGS := -fPIC -fvisibility=hidden
$(call objects,user/cli/commands/top/screen.c): OBJECT_FLAGS = $(shell pkg-config --cflags-only-I ncursesw)

$(B)/libshunt.a: $(call objects,$(HASH_SRC))
$(B)/libcore.a: $(call objects,$(CORE_SRC))
$(B)/libshunt.a $(B)/libcore.a:
	$(call say,AR,$@)
	$(Q)rm -f $@ && $(AR) rcs $@ $^

$(B)/libshunt.so: $(call objects,$(HASH_SRC))
	$(call say,LINK,$@)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) -shared -Wl,-soname,libshunt.so.0 $^ -o $@ \
		$(call libs,libxxhash libmd)
	$(Q)ln -sf libshunt.so $@.0

$(B)/shuntd: $(call objects,user/daemon/main.c) $(B)/libcore.a $(B)/libshunt.a
	$(call say,LINK,$@)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(call libs,$(DAEMON_PACKAGES))

$(B)/shunt: $(call objects,$(CLI_SRC)) $(B)/libcore.a $(B)/libshunt.a
	$(call say,LINK,$@)
	$(Q)$(CC) $(CFLAGS) $(LDFLAGS) $^ -o $@ $(call libs,$(CLI_PACKAGES))

clean:
	$(Q)rm -rf $(B)

include $(wildcard scripts/*.mk tests/*.mk tests/*/*.mk)
-include $(shell find $(B)/obj -name '*.d' 2>/dev/null)
