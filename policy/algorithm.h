/*
 * What a replacement algorithm is written against. It puts each cached block in a queue or in
 * the heap (order.h) and names victims. The core does the rest: the directory, holds, removals,
 * renumbering, resizing and switching. lru.c is the smallest example.
 *
 * Slots leave and change their numbers without notice, so an algorithm keeps no slot number
 * between calls, and takes its counts from queue_length() and `classes`. Blocks that are held
 * for long are parked, so any queue may be empty; a victim is asked for only while some block is
 * not parked. The capacity may differ from one call to the next.
 */
#pragma once

#include "policy/ghosts.h"

struct policy_ops {
	size_t state_bytes; /* For policy_state(). It starts zeroed, as do the next two. */
	size_t slot_bytes;  /* For slot_data(). */
	size_t ghost_bytes; /* For ghost_data(). */
	/* The bound on ghosts, in percent of the capacity, plus one. 0: it keeps none. */
	uint32_t ghost_percent;

	/*
	 * Place a block that has just got its slot. After a switch this is also called for every
	 * block already cached, with no miss() before it. Until that is over hit(), miss() and
	 * victim() are not called, and the entries of blocks not yet inserted mean nothing.
	 */
	void (*insert)(struct policy *policy, slot_id slot, const struct access *access);

	/*
	 * Name a block that is not parked. If that one proves to be held, it is parked and this is
	 * called again. `access` is the miss that needs room, or NULL when shrinking.
	 */
	slot_id (*victim)(struct policy *policy, const struct access *access);

	/* The rest may be NULL. */

	/* By default a hit adds one to the entry's `hits`, up to 255. */
	void (*hit)(struct policy *policy, slot_id slot, const struct access *access);

	/*
	 * Sees each miss first, and says whether to admit it. A `required` block goes in whatever
	 * the answer, and none does while every slot is held.
	 */
	bool (*miss)(struct policy *policy, const struct access *access);

	/* The victim is about to go: the moment to make its ghost. */
	void (*evict)(struct policy *policy, slot_id slot);

	/* By default the priority in the heap, or else old before new and then by `hits`. */
	double (*value)(const struct policy *policy, slot_id slot);

	/* Fill in the probabilities, which are 1 by default. */
	void (*class_stats)(const struct policy *policy, class_id class,
			    struct policy_class_stats *stats);
	void (*reset_class)(struct policy *policy, class_id class);

	/* start() returns 0 or -ENOMEM, and sees no blocks. stop() follows it in either case. */
	int (*start)(struct policy *policy);
	void (*stop)(struct policy *policy);

	/*
	 * Runs after start() and whenever the capacity has been set. It may look at no block, since
	 * a replaced algorithm is shrunk in steps too, to give back its own tables.
	 */
	void (*resize)(struct policy *policy);

	void (*check)(const struct policy *policy);
};

/* How many blocks one search for a victim may send round again. Then the next goes regardless. */
#define POLICY_MAX_SECOND_CHANCES 4096

/* The core's own queue. An algorithm sees its blocks only in the directory and the class counts. */
#define OPTIONAL_QUEUE (ORDER_QUEUES - 1)

struct policy_class {
	double cost;
	uint32_t blocks;
	uint32_t old_blocks;
};

/* How many holds may follow one before its block is parked. A largest request fits. */
#define POLICY_RECENT_HOLDS 8192

struct policy {
	/* Algorithms read these, and change the ones that are theirs. */
	uint64_t now; /* Accesses so far, the present one included. */
	struct directory directory;
	const struct policy_ops *ops;
	struct order order;
	struct ghosts *ghosts;
	uint8_t *state;
	struct rng rng;
	uint32_t capacity_blocks;
	uint32_t max_blocks;
	uint32_t block_bytes;
	uint32_t class_limit; /* Every class seen so far is below this. */
	struct policy_class classes[POLICY_MAX_CLASSES];

	/* The core's own. */
	const struct policy_type *type;
	struct policy_host *host;
	bool settled;
	slot_id adopted_limit;	 /* How far a switch has got, or SLOT_NONE. */
	slot_id hand;		 /* The last victim during a switch. */
	struct policy *replaced; /* Holds the algorithm before, until its tables are given back. */
	uint32_t optional_blocks;
	uint32_t optional_limit_blocks;
	uint32_t held_blocks;
	uint32_t hold_turn;
	slot_id recent_holds[POLICY_RECENT_HOLDS];
};

#define policy_state(policy, type) ((type *)(policy)->state)
#define slot_data(policy, slot, type) order_data(&(policy)->order, slot, type)

static inline struct entry *slot_entry(const struct policy *policy, slot_id slot)
{
	return directory_entry(&policy->directory, slot);
}

/* What it would cost to miss this block. */
static inline double slot_cost(const struct policy *policy, slot_id slot)
{
	return policy->classes[slot_entry(policy, slot)->class].cost;
}

/* Count a block as old (reused), or as new again, in its class's statistics. Blocks start new. */
static inline void slot_set_old(struct policy *policy, slot_id slot, bool old)
{
	struct entry *entry = slot_entry(policy, slot);

	policy->classes[entry->class].old_blocks += (uint32_t)(old - entry->old);
	entry->old = old;
}

/* Whether admitting a block means evicting one. */
static inline bool policy_is_full(const struct policy *policy)
{
	return policy->directory.count >= policy->capacity_blocks;
}
