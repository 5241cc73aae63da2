/*
 * A range of address space that reads as zeroes and takes RAM only where it is written, on huge
 * pages where the kernel has them. It never moves, so it can be reserved for the largest size
 * that a table may reach.
 */
#pragma once

#include "util/base.h"

struct arena {
	uint8_t *base; /* Aligned to a huge page. */
	size_t size_bytes;
};

/* Returns 0 or -ENOMEM. */
int arena_reserve(struct arena *arena, uint64_t size_bytes);

/* Give the whole pages from `offset_bytes` up to `end_bytes` back. They read as zeroes again. */
void arena_discard(struct arena *arena, size_t offset_bytes, size_t end_bytes);

/* Harmless on a zeroed struct. */
void arena_release(struct arena *arena);
