# Attached devices and file systems on real kernels, in QEMU guests. See tests/kernel/guest.

KERNEL_PACKAGES := qemu-system-x86 busybox-static xfsprogs systemd xz-utils
KERNELS ?= 6.1 6.12
KERNEL_METAPACKAGE_6.1 := linux-image-amd64
KERNEL_METAPACKAGE_6.12 := linux-image-6.12-amd64
GUEST_INSTALLED := $(BUILD)/kernel/installed

.PHONY: guest-install check-kernel bench-mounted

guest-install: deps
	@scripts/install-packages $(KERNEL_PACKAGES)
	@rm -rf $(GUEST_INSTALLED)
	@$(MAKE) -s $(JOBS) install PREFIX=/usr/local DESTDIR=$(abspath $(GUEST_INSTALLED))

check-kernel: guest-install
	@$(MAKE) -s $(KERNELS:%=$(BUILD)/kernel/%/vmlinuz)
	@$(MAKE) --no-print-directory -k $(JOBS) $(KERNELS:%=guest/%)

bench-mounted: guest-install
	@$(MAKE) -s $(BUILD)/kernel/6.1/vmlinuz
	@tests/kernel/guest $(BUILD)/kernel/6.1 $(GUEST_INSTALLED) $(PYTHON) -B -m bench.mounted

$(BUILD)/kernel/%/vmlinuz: tests/kernel/unpack
	tests/kernel/unpack $(KERNEL_METAPACKAGE_$*) $(@D)

guest/%:
	tests/kernel/guest $(BUILD)/kernel/$* $(GUEST_INSTALLED) \
		$(PYTHON) -B -m pytest -v --color=no tests/kernel $(PYTEST_FLAGS)
