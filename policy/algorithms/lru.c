/* Least recently used: one queue, and every access moves its block to the newest end. */
#include "policy/algorithm.h"
#include "policy/algorithms/types.h"

static void lru_touch(struct policy *policy, slot_id slot, const struct access *access)
{
	(void)access;
	*slot_data(policy, slot, uint64_t) = policy->now;
	queue_push(&policy->order, 0, slot);
}

static slot_id lru_victim(struct policy *policy, const struct access *access)
{
	(void)access;
	return queue_oldest(&policy->order, 0);
}

static double lru_value(const struct policy *policy, slot_id slot)
{
	return (double)*slot_data(policy, slot, uint64_t);
}

const struct policy_ops lru_ops = {
	.slot_bytes = sizeof(uint64_t),
	.insert = lru_touch,
	.hit = lru_touch,
	.victim = lru_victim,
	.value = lru_value,
};
