# Verified load over each kind of backend, on both engines, for SOAK_SECONDS in all.

SOAK_SECONDS ?= 600

.PHONY: soak

soak: ceph-ready
	ANCR_BUILD=$(abspath $(BUILD)) SOAK_SECONDS=$(SOAK_SECONDS) \
		$(PYTHON) -m pytest -q tests/soak $(PYTEST_FLAGS)
