/*
 * Least frequently used: evicts the block with the fewest accesses since it was admitted, and
 * among equals the least recently used.
 */
#include "policy/algorithm.h"
#include "policy/algorithms/types.h"

static void lfu_insert(struct policy *policy, slot_id slot, const struct access *access)
{
	heap_set(&policy->order, slot, 1);
}

static void lfu_hit(struct policy *policy, slot_id slot, const struct access *access)
{
	slot_set_old(policy, slot, true);
	heap_set(&policy->order, slot, heap_priority(&policy->order, slot) + 1);
}

static slot_id lfu_victim(struct policy *policy, const struct access *access)
{
	return heap_at(&policy->order, 0);
}

const struct policy_ops lfu_ops = {
	.insert = lfu_insert,
	.hit = lfu_hit,
	.victim = lfu_victim,
};
