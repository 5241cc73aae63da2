/*
 * LFU in one queue, with ageing: a block that reaches the end gives up one of its hits to go
 * round again. This is the reading of LFU that gives the figures of the ANCR paper.
 */
#include "policy/algorithm.h"
#include "policy/algorithms/types.h"

static void lfu_clock_insert(struct policy *policy, slot_id slot, const struct access *access)
{
	queue_push(&policy->order, 0, slot);
}

static slot_id lfu_clock_victim(struct policy *policy, const struct access *access)
{
	for (unsigned chances = 0;; chances++) {
		slot_id slot = queue_oldest(&policy->order, 0);
		struct entry *entry = slot_entry(policy, slot);

		if (!entry->hits || chances == POLICY_MAX_SECOND_CHANCES)
			return slot;
		entry->hits--;
		slot_set_old(policy, slot, true);
		queue_push(&policy->order, 0, slot);
	}
}

const struct policy_ops lfu_clock_ops = {
	.insert = lfu_clock_insert,
	.victim = lfu_clock_victim,
};
