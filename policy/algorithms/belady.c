/*
 * Belady's MIN (1966): evicts the block whose next use is farthest off. That may be the missed
 * block itself, since other policies may refuse one too. No policy has fewer misses; costs play no
 * part.
 */
#include "policy/algorithm.h"
#include "policy/algorithms/types.h"

static double urgency(const struct access *access)
{
	return -(double)access->next_use;
}

static void belady_touch(struct policy *policy, slot_id slot, const struct access *access)
{
	heap_set(&policy->order, slot, urgency(access));
}

static slot_id belady_victim(struct policy *policy, const struct access *access)
{
	return heap_at(&policy->order, 0);
}

static bool belady_miss(struct policy *policy, const struct access *access)
{
	const struct order *order = &policy->order;

	return !policy_is_full(policy) ||
	       (order->heap_length && urgency(access) > heap_priority(order, heap_at(order, 0)));
}

const struct policy_ops belady_ops = {
	.insert = belady_touch,
	.hit = belady_touch,
	.miss = belady_miss,
	.victim = belady_victim,
};
