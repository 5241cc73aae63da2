# Layout and static analysis, over everything that git tracks or would track.

tracked = $(wildcard $(shell git ls-files --cached --others --exclude-standard $1))
SHELL_SCRIPTS = $(shell grep -lE '^#!.*\b(ba)?sh$$' $(call tracked))
TYPED_PYTHON = $(filter-out tests/%,$(call tracked,'*.py'))

.PHONY: format lint check-dependencies

format:
	@clang-format -i $(call tracked,'*.[ch]')

lint:
	@scripts/install-packages $(BUILD_PACKAGES) $(TEST_PACKAGES) $(LINT_PACKAGES)
	@clang-format --dry-run --Werror $(call tracked,'*.[ch]')
	shellcheck $(SHELL_SCRIPTS)
	$(PYTHON) -m flake8 --max-line-length 100 $(call tracked,'*.py')
	$(PYTHON) -m mypy --strict $(TYPED_PYTHON)
	@$(MAKE) --no-print-directory -k $(JOBS) check-dependencies $(addprefix tidy/,$(call tracked,'*.c'))

check-dependencies: $(OBJECTS) $(patsubst %.c,$(BUILD)/obj/%.o,$(filter %/main.c,$(SOURCES)))
	@$(PYTHON) scripts/check_dependencies.py $(BUILD)/obj $^

tidy/%: %
	@echo "TIDY $<"
	@clang-tidy --quiet $< -- $(ANCR_CPPFLAGS) -std=gnu11 -fno-caret-diagnostics
