/*
 * A container's cache limit. At the limit it replaces its own blocks, chosen by a CLOCK hand over
 * the slots, so that the limit works alike under every policy.
 */
#pragma once

#include "policy/policy.h"
#include "util/loop.h"

#define LIMIT_GROUP_SLOTS 64
#define LIMIT_NONE UINT64_MAX

struct container;

struct cache_limit {
	uint64_t blocks; /* Or LIMIT_NONE. */
	slot_id hand;
	uint8_t *referenced;	/* The cache's, shared by all containers. */
	uint64_t *empty_groups; /* A bit for each group of slots that holds none of its blocks. */
	struct task enforce;
};

int limit_init(struct container *container); /* Returns 0 or -ENOMEM. */
void limit_destroy(struct cache_limit *limit);

/* Take the limit from the container's settings, and enforce it. */
void limit_configure(struct container *container);

static inline uint64_t limit_blocks(const struct cache_limit *limit)
{
	return limit->blocks;
}

static inline void limit_note_use(struct cache_limit *limit, slot_id slot, bool hit)
{
	if (limit->blocks != LIMIT_NONE)
		limit->referenced[slot] = hit;
}

/* The container has a block in this slot. Needed with no limit too, since one may be set later. */
static inline void limit_note_slot(struct cache_limit *limit, slot_id slot)
{
	uint32_t group = slot / LIMIT_GROUP_SLOTS;

	limit->empty_groups[group / 64] &= ~((uint64_t)1 << group % 64);
}

/* How many more blocks fit without dropping another. */
uint64_t limit_room_blocks(const struct container *container);

/* Whether one more block fits, perhaps after dropping another. The search is bounded. */
bool limit_make_room(struct container *container);

/* Drop clean blocks, in slices, until the container is within its limit or has none. */
void limit_enforce(struct container *container);
