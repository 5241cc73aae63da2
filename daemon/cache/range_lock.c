/* Each lock counts the earlier ones that conflict with it, and is granted when none is left. */
#include "daemon/cache/range_lock.h"

#define BEYOND_ANY_BLOCK ((uint64_t)1 << 63)

static bool kinds_conflict(enum lock_kind a, enum lock_kind b)
{
	if (a == LOCK_FREEZE || b == LOCK_FREEZE)
		return true;
	if (a == b)
		return a != LOCK_READ_DEVICE;
	return !(a == LOCK_WRITE_CACHE && b == LOCK_WRITE_DEVICE) &&
	       !(a == LOCK_WRITE_DEVICE && b == LOCK_WRITE_CACHE);
}

void lock_table_init(struct lock_table *table, struct loop *loop)
{
	*table = (struct lock_table){.loop = loop};
}

static struct range_lock *lock_of(struct interval *range)
{
	return container_of(range, struct range_lock, range);
}

static uint32_t count_blockers(const struct lock_table *table, const struct range_lock *lock)
{
	uint64_t first = lock->range.first_block, end = lock->range.end_block;
	uint32_t blockers = 0;

	if (lock->kind == LOCK_READ_DEVICE && !table->non_readers)
		return 0;
	for (struct interval *range = interval_first(&table->locks, first, end); range;
	     range = interval_next(range, first, end))
		blockers += kinds_conflict(lock_of(range)->kind, lock->kind);
	return blockers;
}

bool range_lock(struct lock_table *table, struct range_lock *lock)
{
	/* A lock on the map gets a block of its own, which only a freeze overlaps. */
	if (lock->kind == LOCK_MAP) {
		lock->range.first_block = BEYOND_ANY_BLOCK + table->locks.added;
		lock->range.end_block = lock->range.first_block + 1;
	} else if (lock->kind == LOCK_FREEZE) {
		lock->range.first_block = 0;
		lock->range.end_block = UINT64_MAX;
	}
	lock->blockers = count_blockers(table, lock);
	table->waiting += lock->blockers > 0;
	table->non_readers += lock->kind != LOCK_READ_DEVICE;
	interval_add(&table->locks, &lock->range);
	return !lock->blockers;
}

bool range_try_lock(struct lock_table *table, struct range_lock *lock)
{
	return !count_blockers(table, lock) && range_lock(table, lock);
}

/* The lock is held, so whatever conflicts with it came later and has counted it. */
void range_unlock(struct lock_table *table, struct range_lock *lock)
{
	uint64_t first = lock->range.first_block, end = lock->range.end_block;

	assert(!lock->blockers);
	interval_remove(&table->locks, &lock->range);
	table->non_readers -= lock->kind != LOCK_READ_DEVICE;
	if (!table->waiting)
		return;
	for (struct interval *range = interval_first(&table->locks, first, end); range;
	     range = interval_next(range, first, end)) {
		struct range_lock *later = lock_of(range);

		if (kinds_conflict(lock->kind, later->kind) && !--later->blockers) {
			table->waiting--;
			loop_defer(table->loop, &later->granted);
		}
	}
}
