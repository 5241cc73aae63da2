# The tests. Each tests/*/NAME_test.c is a cmocka program; the other C files of its folder are
# its helpers, as are those of a subfolder NAME. tests/e2e holds the pytest suite, which drives the
# programs with real clients.

UNIT_SOURCES := $(sort $(wildcard tests/*/*_test.c))
UNIT_TESTS := $(UNIT_SOURCES:%.c=$(BUILD)/%)
test_helpers = $(patsubst %.c,$(BUILD)/obj/%.o,\
	$(filter-out %_test.c,$(wildcard $(dir $1)*.c $(1:_test=)/*.c)))
JOBS = $(if $(filter -j%,$(MAKEFLAGS)),,-j$(shell nproc))

.PHONY: check check-unit check-e2e check-sanitized

# A second make, so that it finds the libraries that `deps` has just installed.
check: deps
	@$(MAKE) --no-print-directory $(JOBS) all $(UNIT_TESTS)
	@$(MAKE) --no-print-directory check-unit check-e2e

check-unit: $(UNIT_TESTS)
	@set -e; for test in $^; do echo "$$test"; $$test; done

# The tests mostly wait, so more of them run at once than a small machine has cores.
check-e2e: all
	ANCR_BUILD=$(abspath $(BUILD)) $(PYTHON) -m pytest -q -n 4 tests/e2e $(PYTEST_FLAGS)

check-sanitized:
	@$(MAKE) --no-print-directory check BUILD=$(BUILD)/sanitized CFLAGS='-O1 -g' \
		SANITIZE='-fsanitize=address,undefined -fno-sanitize-recover=all'

.SECONDEXPANSION:
$(UNIT_TESTS): $(BUILD)/%: $(BUILD)/obj/%.o $$(call test_helpers,$$*) $(ARCHIVE)
	@mkdir -p $(@D)
	@$(LINK) -lcmocka
