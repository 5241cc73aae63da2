/*
 * Which blocks stay in RAM. A policy owns the directory from keys to slots and chooses victims; its
 * host owns the bytes. There is no I/O, no clock and no global state here: time is counted in
 * accesses and random numbers come from the seed, so the server and the simulator agree exactly.
 *
 * For each block that a request touches the host calls policy_find(), then policy_hit() or
 * policy_admit(). Work per access is O(1) amortised and bounded, and nothing allocates.
 */
#pragma once

#include "util/base.h"

/* Slots are numbered from 0 and handed out lowest first, so untouched ones cost no RAM. */
typedef uint32_t slot_id;
#define SLOT_NONE UINT32_MAX
#define POLICY_MAX_BLOCKS ((uint32_t)1 << 30)

/* A container's number and a block's number within it. */
typedef uint64_t block_key;
#define KEY_BLOCK_BITS 51
#define KEY_MAX_CONTAINERS 4096
#define KEY_NONE UINT64_MAX

/* Blocks whose misses cost the same: those of one container on one device. */
typedef uint16_t class_id;
#define POLICY_MAX_CLASSES 4096

#define POLICY_DEFAULT_SEED 1

static inline block_key key_make(uint32_t container, uint64_t block)
{
	return (uint64_t)container << KEY_BLOCK_BITS | block;
}

static inline uint32_t key_container(block_key key)
{
	return (uint32_t)(key >> KEY_BLOCK_BITS);
}

static inline uint64_t key_block(block_key key)
{
	return key & (((uint64_t)1 << KEY_BLOCK_BITS) - 1);
}

/* Blocks of one container. It is empty while `end_block` is 0. */
struct block_span {
	uint64_t first_block, end_block;
};

/* Blocks are added in rising order. */
static inline void span_add(struct block_span *span, uint64_t block)
{
	if (!span->end_block)
		span->first_block = block;
	span->end_block = block + 1;
}

struct access {
	block_key key;
	class_id class;
	/* The host needs this block cached: it is refused only if every slot is held. */
	bool required;
	bool write;
	/* What the block would cost to fetch, where its class's cost is 1: see price.h. Above 0. */
	float price;
	/* The request that the block is part of, for policies that treat it as one object. */
	uint32_t request_blocks;
	uint32_t request_index; /* This block's place in it, from 0. */
	uint64_t next_use;	/* For offline policies: the number of the key's next access. */
};

/* How a policy tells its host about slots. Either function may be NULL. */
struct policy_host {
	/* The policy chose this victim. Runs while it can still be found; may call only lookups. */
	void (*evicting)(struct policy_host *host, slot_id slot);
	/* policy_settle() renumbered a slot, held or not. */
	void (*moved)(struct policy_host *host, slot_id from, slot_id to);
};

struct policy_ops;

struct policy_type {
	const char *name;
	const char *summary;
	bool offline;	/* Needs `next_use`, so runs only in the simulator. */
	bool by_region; /* Treats the blocks of a region together: see region.h. */
	const struct policy_ops *ops;
};

/* Every policy, the default first, ending in NULL. */
extern const struct policy_type *const policy_types[];

/* By name in any letter case, or NULL. */
const struct policy_type *policy_type_find(const char *name);

struct policy_config {
	const struct policy_type *type;
	uint32_t capacity_blocks;
	uint32_t max_blocks; /* The most it may grow to, reserved as address space; 0: capacity. */
	uint32_t block_bytes;
	uint64_t seed;
	struct policy_host *host; /* May be NULL. */
};

struct policy;

/* NULL if memory is short. Every class starts with a cost of 1. */
struct policy *policy_create(const struct policy_config *config);
void policy_destroy(struct policy *policy);

/* Lookups. None of them counts as an access. */
slot_id policy_find(const struct policy *policy, block_key key);
block_key policy_key(const struct policy *policy, slot_id slot); /* KEY_NONE if it is free. */
slot_id policy_slot_limit(const struct policy *policy); /* Every slot in use is below this. */
uint32_t policy_used_blocks(const struct policy *policy);
bool policy_is_held(const struct policy *policy, slot_id slot);

/* Start loading what policy_find(key) will read into the processor's cache. */
void policy_prefetch(const struct policy *policy, block_key key);

/* Returns whether the block was an optional one. */
bool policy_hit(struct policy *policy, slot_id slot, const struct access *access);

/*
 * Offer a block that is not cached. Returns the slot it now owns, or SLOT_NONE if refused.
 * No block is evicted while a slot is free.
 */
slot_id policy_admit(struct policy *policy, const struct access *access);

/*
 * Offer a block that nobody has asked for. It waits in a queue of optional blocks, unknown to the
 * algorithm, which meets it as a miss at its first policy_hit(). Until then it cannot be held.
 * Returns its slot, or SLOT_NONE if there is no room.
 */
slot_id policy_admit_optional(struct policy *policy, block_key key, class_id class);
bool policy_is_optional(const struct policy *policy, slot_id slot);
uint32_t policy_optional_blocks(const struct policy *policy);

/*
 * Optional blocks beyond this share of the capacity are evicted before any other, oldest first. It
 * has to be renewed: each policy_admit() takes one block off it, and a change of capacity all.
 */
void policy_set_optional_share(struct policy *policy, float share);

/* Forget a block, held or not. The host is not called. */
void policy_remove(struct policy *policy, slot_id slot);

/*
 * A held (pinned) slot is found and hit as usual but is never a victim, and however many there are
 * they add no work to an eviction. Holds do not nest.
 */
void policy_hold(struct policy *policy, slot_id slot);
void policy_release(struct policy *policy, slot_id slot);

/* What a miss costs, above 0. The server passes microseconds. O(1), and may change at any time. */
void policy_set_cost(struct policy *policy, class_id class, double cost);

/* Forget what was learnt about a class with no blocks left, so that its number can be reused. */
void policy_reset_class(struct policy *policy, class_id class);

/*
 * Change the capacity, within `max_blocks`. The policy stays usable throughout, but the change is
 * complete only when policy_settle() has returned true: then every slot in use is below the
 * capacity and spare metadata has gone back to the kernel. Each call handles at most `max_slots`.
 * It cannot finish while more slots are held than fit.
 */
void policy_set_capacity(struct policy *policy, uint32_t capacity_blocks);
bool policy_settle(struct policy *policy, uint32_t max_slots);

/*
 * Change the algorithm, keeping every block, slot number, hold and cost. Returns 0 or -ENOMEM.
 * This too is complete only when policy_settle() has returned true. Until then hits teach nothing,
 * and a full cache admits only required blocks, each in place of the next that is not held.
 */
int policy_switch(struct policy *policy, const struct policy_type *type);
const struct policy_type *policy_type_of(const struct policy *policy);

/* How much the policy wants to keep a block. Only the order of the values means anything. */
double policy_value(const struct policy *policy, slot_id slot);

struct policy_class_stats {
	uint64_t new_blocks; /* Cached, but not yet reused. */
	uint64_t old_blocks;
	double insert_probability;
	double removal_probability;
};

struct policy_class_stats policy_class_stats(const struct policy *policy, class_id class);

/* Assert every invariant. Takes time in proportion to the capacity; for tests. */
void policy_check(const struct policy *policy);
