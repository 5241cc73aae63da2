/*
 * Segmented LRU (Karedla, Love and Wherry, 1994), in the form that the ANCR paper measures. One
 * queue has a protected half above a probationary one, and a new block enters in the middle. A
 * hit only marks its block; a marked block that reaches the bottom starts again from the top.
 */
#include "policy/algorithm.h"
#include "policy/algorithms/types.h"

enum {
	PROBATION,
	PROTECTED
};

/* One block at a time: after the cache has shrunk, each miss works off some of the excess. */
static void demote_overflow(struct policy *policy)
{
	struct order *order = &policy->order;

	if (queue_length(order, PROTECTED) > policy->capacity_blocks / 2)
		queue_push(order, PROBATION, queue_oldest(order, PROTECTED));
}

static void slru_insert(struct policy *policy, slot_id slot, const struct access *access)
{
	demote_overflow(policy);
	queue_push(&policy->order, PROBATION, slot);
}

static slot_id slru_victim(struct policy *policy, const struct access *access)
{
	struct order *order = &policy->order;

	for (unsigned chances = 0;; chances++) {
		slot_id slot =
			queue_oldest(order, queue_length(order, PROBATION) ? PROBATION : PROTECTED);

		if (!slot_entry(policy, slot)->hits || chances == POLICY_MAX_SECOND_CHANCES)
			return slot;
		slot_entry(policy, slot)->hits = 0;
		slot_set_old(policy, slot, true);
		queue_push(order, PROTECTED, slot);
		demote_overflow(policy);
	}
}

const struct policy_ops slru_ops = {
	.insert = slru_insert,
	.victim = slru_victim,
};
