/*
 * GreedyDual (Young, 1994), in the form of Cao and Irani (1997). Each access values its block at
 * the cost of a miss plus the value of the latest victim, and the least value goes. A costly block
 * thus outlives cheap ones, but not for ever. With equal costs this is LRU.
 */
#include <math.h>

#include "policy/algorithm.h"
#include "policy/algorithms/types.h"

struct greedy_dual {
	double inflation;
};

static void greedy_dual_touch(struct policy *policy, slot_id slot, const struct access *access)
{
	heap_set(&policy->order, slot,
		 policy_state(policy, struct greedy_dual)->inflation + slot_cost(policy, slot));
}

static slot_id greedy_dual_victim(struct policy *policy, const struct access *access)
{
	return heap_at(&policy->order, 0);
}

static void greedy_dual_evict(struct policy *policy, slot_id slot)
{
	struct greedy_dual *state = policy_state(policy, struct greedy_dual);

	/* A block that was held may have fallen behind. */
	state->inflation = fmax(state->inflation, heap_priority(&policy->order, slot));
}

const struct policy_ops greedy_dual_ops = {
	.state_bytes = sizeof(struct greedy_dual),
	.insert = greedy_dual_touch,
	.hit = greedy_dual_touch,
	.victim = greedy_dual_victim,
	.evict = greedy_dual_evict,
};
