/* LRU order in queue 0, for the policies that differ from lru only in what they admit. */
#pragma once

#include "policy/algorithm.h"

static inline void recency_touch(struct policy *policy, slot_id slot, const struct access *access)
{
	*slot_data(policy, slot, uint64_t) = policy->now;
	queue_push(&policy->order, 0, slot);
}

static inline slot_id recency_victim(struct policy *policy, const struct access *access)
{
	return queue_oldest(&policy->order, 0);
}

static inline double recency_value(const struct policy *policy, slot_id slot)
{
	return (double)*slot_data(policy, slot, uint64_t);
}

/* Fields of a struct policy_ops. Its `hit` and `insert` are, or call, recency_touch(). */
#define RECENCY_OPS .slot_bytes = sizeof(uint64_t), .victim = recency_victim, .value = recency_value
