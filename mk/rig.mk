# The rig at length, and the proof that it can fail. A mutant is the cache with one safeguard taken
# out of one file by a sed script; the rig has to catch each.

RIG := $(BUILD)/tests/rig/schedule_test
RIG_SEEDS ?= 10000
MUTANTS := range-lock change-order sync target-sync re-dirty-check zero-copy

range-lock_FILE := daemon/cache/range_lock.c
range-lock_EDIT := s/^\tif (a == b)$$/\treturn false;\n&/
change-order_FILE := daemon/cache/request.c
change-order_EDIT := s/if (kind == LOCK_WRITE_CACHE && request->task.run != report)/if (false)/
sync_FILE := daemon/cache/request.c
sync_EDIT := s/request_lock(request, LOCK_MAP, sync_locked);/(void)sync_locked, request_finish(request, 0);/
target-sync_FILE := daemon/cache/transfer.c
target-sync_EDIT := s/return move->copied_bytes == move->target.size_bytes;/return false;/
re-dirty-check_FILE := daemon/cache/writeback/batch.c
re-dirty-check_EDIT := s/else if (!dirtied_again)/else if ((void)dirtied_again, cleaner_forget(container, slot_peek(container, block)), false)/
zero-copy_FILE := daemon/cache/zero_copy.c
zero-copy_EDIT := s/if (block >= request->first_block &&/if (false \&\&/

.PHONY: check-rig check-cramped check-mutants

check-rig: $(RIG) check-cramped check-mutants
	$(RIG) $(RIG_SEEDS)

# See daemon/cache/bound.h.
check-cramped:
	@$(MAKE) --no-print-directory $(JOBS) BUILD=$(BUILD)/cramped CPPFLAGS=-DCRAMPED \
		$(BUILD)/cramped/tests/rig/schedule_test
	$(BUILD)/cramped/tests/rig/schedule_test $(RIG_SEEDS)

check-mutants: $(MUTANTS:%=$(BUILD)/mutants/%)
	@for mutant in $^; do \
		if $$mutant 200 >$$mutant.log 2>&1; then echo "$$mutant went unnoticed"; exit 1; fi; \
		echo "without the $${mutant##*/}: $$(grep -E -m 1 "^seed [0-9]+:|Assertion" $$mutant.log)"; \
	done

.SECONDEXPANSION:
$(BUILD)/mutants/%.c: $$($$*_FILE) mk/rig.mk
	@mkdir -p $(@D)
	@sed -e '$($*_EDIT)' $< >$@
	@! cmp -s $< $@ || { echo "the edit for $* no longer matches $<"; exit 1; }

$(MUTANTS:%=$(BUILD)/mutants/%): %: %.c $(BUILD)/obj/tests/rig/schedule_test.o \
		$(call test_helpers,tests/rig/schedule_test) $(ARCHIVE)
	@$(LINK) $(ANCR_CPPFLAGS) -w -lcmocka
