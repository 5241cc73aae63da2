# Installing, the Debian package, and the check that both work away from this folder.

PREFIX ?= /usr/local
SYSCONFDIR ?= /etc
BINDIR ?= $(PREFIX)/bin
DATADIR ?= $(PREFIX)/share
MANDIR ?= $(DATADIR)/man
DOCDIR ?= $(DATADIR)/doc/ancr
UNITDIR ?= $(PREFIX)/lib/systemd/system
UDEVDIR ?= $(PREFIX)/lib/udev
COMPLETIONDIR ?= $(DATADIR)/bash-completion/completions

DEB_PACKAGES := build-essential debhelper
PACKAGE_TEST_PACKAGES := lintian systemd

MAN_PAGES := $(patsubst man/%.scd,%,$(wildcard man/*.scd))
UNITS := $(patsubst packaging/%.in,%,$(wildcard packaging/*.service.in))
man_path = $(MANDIR)/man$(subst .,,$(suffix $1))/$1

define newline


endef

.PHONY: man install uninstall deb check-package

man: $(MAN_PAGES:%=$(BUILD)/man/%)

$(BUILD)/man/%: man/%.scd
	@mkdir -p $(@D)
	scripts/man-page $< >$@

install: all man
	install -D -t "$(DESTDIR)$(BINDIR)" $(PROGRAMS)
	$(foreach page,$(MAN_PAGES),\
		install -D -m 644 $(BUILD)/man/$(page) "$(DESTDIR)$(call man_path,$(page))"$(newline))
	install -D -m 644 packaging/ancrctl.bash "$(DESTDIR)$(COMPLETIONDIR)/ancrctl"
	install -D -m 644 -t "$(DESTDIR)$(DOCDIR)/examples" packaging/ancr.conf
	$(foreach unit,$(UNITS),\
		sed 's|@BINDIR@|$(BINDIR)|; s|@SYSCONFDIR@|$(SYSCONFDIR)|' packaging/$(unit).in | \
		install -D -m 644 /dev/stdin "$(DESTDIR)$(UNITDIR)/$(unit)"$(newline))
	install -D -t "$(DESTDIR)$(UDEVDIR)" packaging/ancr-alias
	sed 's|@UDEVDIR@|$(UDEVDIR)|' packaging/60-ancr.rules.in | \
		install -D -m 644 /dev/stdin "$(DESTDIR)$(UDEVDIR)/rules.d/60-ancr.rules"

uninstall:
	rm -f $(foreach program,$(notdir $(PROGRAMS)),"$(DESTDIR)$(BINDIR)/$(program)")
	rm -f $(foreach page,$(MAN_PAGES),"$(DESTDIR)$(call man_path,$(page))")
	rm -f $(foreach unit,$(UNITS),"$(DESTDIR)$(UNITDIR)/$(unit)")
	rm -f "$(DESTDIR)$(COMPLETIONDIR)/ancrctl" "$(DESTDIR)$(DOCDIR)/examples/ancr.conf"
	rm -f "$(DESTDIR)$(UDEVDIR)/ancr-alias" "$(DESTDIR)$(UDEVDIR)/rules.d/60-ancr.rules"
	@rmdir "$(DESTDIR)$(DOCDIR)/examples" "$(DESTDIR)$(DOCDIR)" 2>/dev/null || true

# From a copy, because dpkg-buildpackage writes into the source tree and beside it.
deb:
	@scripts/install-packages $(BUILD_PACKAGES) $(DEB_PACKAGES)
	rm -rf $(BUILD)/deb
	scripts/copy-source $(BUILD)/deb/source
	cd $(BUILD)/deb/source && MAKEFLAGS= dpkg-buildpackage --build=binary --no-sign
	rm -rf $(BUILD)/deb/source
	@ls $(BUILD)/deb/ancr_*.deb

check-package: deps deb
	@scripts/install-packages $(PACKAGE_TEST_PACKAGES)
	ANCR_BUILD=$(abspath $(BUILD)) $(PYTHON) -m pytest -q tests/package $(PYTEST_FLAGS)
