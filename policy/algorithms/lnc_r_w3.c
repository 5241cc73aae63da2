/*
 * LNC-R-W3 (Scheuermann, Shim and Vingralek, 1997), as the ANCR paper runs it. A block is worth
 * L M / (t - tM): its cost times the rate of its latest M accesses, where M is at most K. The
 * victim is the least valuable among the blocks with the smallest M, which share a queue.
 *
 * The published search covers that whole queue. This one covers its oldest few, and sends the
 * best of those to the other end so that the rest come into view.
 */
#include "policy/algorithms/history.h"
#include "policy/algorithms/types.h"

#define K 10
#define CANDIDATES 16

struct lnc_block {
	uint32_t uses[K]; /* The latest first. Only differences count, so the clock may wrap. */
	uint32_t count;	  /* M. */
};

static double lnc_value(const struct policy *policy, slot_id slot)
{
	const struct lnc_block *block = slot_data(policy, slot, struct lnc_block);
	uint32_t span = (uint32_t)policy->now - block->uses[block->count - 1];

	return slot_cost(policy, slot) * block->count / (span + 1.0);
}

static void lnc_hit(struct policy *policy, slot_id slot, const struct access *access)
{
	struct lnc_block *block = slot_data(policy, slot, struct lnc_block);

	memmove(block->uses + 1, block->uses, sizeof(block->uses) - sizeof(block->uses[0]));
	block->uses[0] = (uint32_t)policy->now;
	block->count += block->count < K;
	slot_set_old(policy, slot, block->count > 1);
	queue_push(&policy->order, block->count - 1, slot);
}

static void lnc_insert(struct policy *policy, slot_id slot, const struct access *access)
{
	history_recall(policy, slot);
	lnc_hit(policy, slot, access);
}

static slot_id lnc_victim(struct policy *policy, const struct access *access)
{
	struct order *order = &policy->order;
	unsigned queue = 0;

	while (!queue_length(order, queue))
		queue++;

	slot_id slot = queue_oldest(order, queue), worst = slot, best = slot;
	double worst_value = lnc_value(policy, slot), best_value = worst_value;

	for (int seen = 1; seen < CANDIDATES && (slot = queue_newer(order, slot)) != SLOT_NONE;
	     seen++) {
		double value = lnc_value(policy, slot);

		if (value < worst_value) {
			worst = slot;
			worst_value = value;
		} else if (value > best_value) {
			best = slot;
			best_value = value;
		}
	}
	queue_push(order, queue, best);
	return worst;
}

const struct policy_ops lnc_r_w3_ops = {
	.slot_bytes = sizeof(struct lnc_block),
	.ghost_bytes = sizeof(struct lnc_block),
	.ghost_percent = 100,
	.insert = lnc_insert,
	.hit = lnc_hit,
	.victim = lnc_victim,
	.evict = history_keep,
	.value = lnc_value,
};
