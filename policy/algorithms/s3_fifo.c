/*
 * S3-FIFO (Yang et al., SOSP 2023). New blocks pass through a small FIFO queue, and only those
 * that are hit there, or that come back while their ghost lasts, enter the main one. The main
 * queue sends a block round again for each hit, of which it remembers three.
 */
#include "policy/algorithm.h"
#include "policy/algorithms/types.h"

#define SMALL_PERCENT 10
#define PROMOTION_HITS 2
#define MAX_HITS 3

enum {
	SMALL,
	MAIN
};

struct s3_fifo {
	bool had_ghost; /* The block being admitted. */
};

static void enter_main(struct policy *policy, slot_id slot, unsigned hits)
{
	slot_entry(policy, slot)->hits = (uint8_t)hits;
	slot_set_old(policy, slot, true);
	queue_push(&policy->order, MAIN, slot);
}

static bool s3_fifo_miss(struct policy *policy, const struct access *access)
{
	slot_id ghost = ghost_find(policy->ghosts, access->key);

	policy_state(policy, struct s3_fifo)->had_ghost = ghost != SLOT_NONE;
	if (ghost != SLOT_NONE)
		ghost_remove(policy->ghosts, ghost);
	return true;
}

static unsigned queue_to_shorten(const struct policy *policy)
{
	uint32_t small = queue_length(&policy->order, SMALL);
	bool small_is_full = small >= (uint64_t)policy->capacity_blocks * SMALL_PERCENT / 100;

	return (small && small_is_full) || !queue_length(&policy->order, MAIN) ? SMALL : MAIN;
}

static slot_id s3_fifo_victim(struct policy *policy, const struct access *access)
{
	unsigned queue = queue_to_shorten(policy);

	for (unsigned chances = 0;; chances++) {
		if (!queue_length(&policy->order, queue))
			queue = MAIN;

		slot_id slot = queue_oldest(&policy->order, queue);
		unsigned hits = (unsigned)min_u64(slot_entry(policy, slot)->hits, MAX_HITS);

		if (hits < (queue == SMALL ? PROMOTION_HITS : 1) ||
		    chances == POLICY_MAX_SECOND_CHANCES)
			return slot;
		enter_main(policy, slot, queue == SMALL ? 0 : hits - 1);
	}
}

static void s3_fifo_evict(struct policy *policy, slot_id slot)
{
	if (queue_of(&policy->order, slot) == SMALL)
		ghost_add(policy->ghosts, 0, slot_entry(policy, slot)->key);
}

static void s3_fifo_insert(struct policy *policy, slot_id slot, const struct access *access)
{
	if (policy_state(policy, struct s3_fifo)->had_ghost)
		enter_main(policy, slot, 0);
	else
		queue_push(&policy->order, SMALL, slot);
}

const struct policy_ops s3_fifo_ops = {
	.state_bytes = sizeof(struct s3_fifo),
	.ghost_percent = 100 - SMALL_PERCENT,
	.miss = s3_fifo_miss,
	.victim = s3_fifo_victim,
	.evict = s3_fifo_evict,
	.insert = s3_fifo_insert,
};
