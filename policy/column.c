/* Columns are arenas that know the size of their elements. */
#include "policy/column.h"

#include <sys/mman.h>

#define HUGE_PAGE_BYTES (2 * MIB)

int column_reserve(struct column *column, enum column_lane lane, size_t element_bytes,
		   uint64_t max_count)
{
	size_t lead_bytes = align_down((lane + 1) * HUGE_PAGE_BYTES / (LANE_COUNT + 2), 4 * KIB);

	/* A small column never has a huge page, and a lead would only take address space. */
	if (element_bytes * max_count < HUGE_PAGE_BYTES)
		lead_bytes = 0;

	int err = arena_reserve(&column->arena, lead_bytes + element_bytes * max_count);

	if (err)
		return err;
	column->items = column->arena.base + lead_bytes;
	column->element_bytes = element_bytes;
	column_expect(column, 0);
	return 0;
}

void column_release(struct column *column)
{
	arena_release(&column->arena);
}

/* Where `count` elements end in the arena. */
static size_t end_bytes(const struct column *column, uint64_t count)
{
	return (size_t)(column->items - column->arena.base) + count * column->element_bytes;
}

void column_expect(struct column *column, uint64_t count)
{
	struct arena *arena = &column->arena;
	size_t huge_end =
		align_down(min_u64(end_bytes(column, count), arena->size_bytes), HUGE_PAGE_BYTES);

	/* Not the first either: the lead takes part of it, and every column starts at once. */
	madvise(arena->base, arena->size_bytes, MADV_NOHUGEPAGE);
	if (huge_end > HUGE_PAGE_BYTES)
		madvise(arena->base + HUGE_PAGE_BYTES, huge_end - HUGE_PAGE_BYTES, MADV_HUGEPAGE);
}

void column_trim(struct column *column, uint64_t count)
{
	arena_discard(&column->arena, end_bytes(column, count), column->arena.size_bytes);
}
