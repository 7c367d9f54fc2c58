# `make install`, `make uninstall` and `make deb`. docs/install.md is the guide.
PREFIX  ?= /usr/local
BINDIR  ?= $(PREFIX)/bin
SBINDIR ?= $(PREFIX)/sbin
LIBDIR  ?= $(PREFIX)/lib
UNITDIR ?= $(PREFIX)/lib/systemd/system
BPFDIR  := $(PREFIX)/lib/shunt
DOCDIR  := $(PREFIX)/share/doc/shunt

define newline


endef

# Every installed file, once. $(1) is called with how to make it, its source and its place.
define installed
$(call $(1),program,$(B)/shunt,$(BINDIR)/shunt)
$(call $(1),program,$(B)/shuntd,$(SBINDIR)/shuntd)
$(call $(1),data,$(B)/libshunt.a,$(LIBDIR)/libshunt.a)
$(call $(1),data,$(B)/libshunt.so,$(LIBDIR)/libshunt.so.$(VERSION))
$(call $(1),link,libshunt.so.$(VERSION),$(LIBDIR)/libshunt.so.0)
$(call $(1),link,libshunt.so.0,$(LIBDIR)/libshunt.so)
$(call $(1),template,user/hash/shunt.pc.in,$(LIBDIR)/pkgconfig/shunt.pc)
$(call $(1),link,shunt.pc,$(LIBDIR)/pkgconfig/libshunt.pc)
$(call $(1),data,scripts/completion/shunt.bash,$(PREFIX)/share/bash-completion/completions/shunt)
$(foreach f,$(B)/shunt.bpf.o $(B)/shunt-backend.bpf.o,\
	$(call $(1),data,$(f),$(BPFDIR)/$(notdir $(f)))$(newline))
$(foreach f,$(wildcard include/shunt/*.h),$(call $(1),data,$(f),$(PREFIX)/$(f))$(newline))
$(foreach f,$(wildcard docs/man/*.[1-8]),\
	$(call $(1),template,$(f),$(PREFIX)/share/man/man$(subst .,,$(suffix $(f)))/$(notdir $(f)))$(newline))
$(foreach f,$(wildcard scripts/systemd/*.in),\
	$(call $(1),template,$(f),$(UNITDIR)/$(basename $(notdir $(f))))$(newline))
$(foreach f,$(wildcard docs/*.md docs/*.svg docs/examples/*.*),\
	$(call $(1),data,$(f),$(DOCDIR)/$(f:docs/%=%))$(newline))
endef

install_program  = install -m 755 $(1) $(2)
install_data     = install -m 644 $(1) $(2)
install_link     = ln -sf $(1) $(2)
install_template = sed $(foreach name,PREFIX BINDIR SBINDIR LIBDIR VERSION,-e 's|@$(name)@|$($(name))|g') \
		   -e '/^@HARDENING@$$/{r scripts/systemd/hardening.conf' -e 'd}' $(1) >$(2) && chmod 644 $(2)
install_one      = $(Q)umask 022 && mkdir -p '$(DESTDIR)$(dir $(3))' && \
		   $(call install_$(1),$(2),'$(DESTDIR)$(3)')
uninstall_one    = $(Q)rm -f '$(DESTDIR)$(3)'

# Only a real installation where the loader looks concerns its cache.
refresh_loader = $(Q)$(if $(DESTDIR),,$(if $(filter /usr/lib% /usr/local/lib%,$(LIBDIR)),ldconfig || true))

.PHONY: install uninstall deb

install: all
	$(call say,COPY,'$(DESTDIR)$(PREFIX)')
	$(call installed,install_one)
	$(refresh_loader)

uninstall:
	$(call say,REMOVE,'$(DESTDIR)$(PREFIX)')
	$(call installed,uninstall_one)
	$(Q)for directory in $(DOCDIR)/examples $(DOCDIR) $(BPFDIR) $(PREFIX)/include/shunt; do \
		rmdir '$(DESTDIR)'$$directory 2>/dev/null || true; \
	done
	$(refresh_loader)

# dpkg-buildpackage writes into the tree and beside it, so it gets a copy.
deb:
	$(Q)scripts/deps build deb
	$(Q)rm -rf $(B)/deb && mkdir -p $(B)/deb/shunt
	$(Q)cp -a Makefile $(wildcard README.md) bpf debian docs include scripts user $(B)/deb/shunt
	$(Q)cd $(B)/deb/shunt && env -u MAKEFLAGS -u MAKELEVEL -u CFLAGS -u CPPFLAGS -u LDFLAGS \
		-u B -u DESTDIR dpkg-buildpackage --build=binary --no-sign
	$(Q)mv $(B)/deb/*.deb $(B)/
	$(Q)ls $(B)/*.deb
