/* Evicts any block with equal chance. The heap serves only as a dense list of the candidates. */
#include "policy/algorithm.h"
#include "policy/algorithms/types.h"

static void random_insert(struct policy *policy, slot_id slot, const struct access *access)
{
	heap_set(&policy->order, slot, 0);
}

static slot_id random_victim(struct policy *policy, const struct access *access)
{
	return heap_at(&policy->order,
		       (uint32_t)rng_below(&policy->rng, policy->order.heap_length));
}

const struct policy_ops random_ops = {
	.insert = random_insert,
	.victim = random_victim,
};
