/*
 * LEC, least expected cost, as the ANCR paper runs it. A block is worth L n / (t - t1): its cost
 * times its accesses, over the time since the latest. Each doubling of L n has an LRU queue, and
 * the least valuable of the queues' oldest blocks goes.
 */
#include <math.h>

#include "policy/algorithms/history.h"
#include "policy/algorithms/types.h"

#define GROUPS 10

struct lec {
	double unit_cost; /* The least cost of a cached block, where the first group begins. */
	uint64_t next_survey;
};

struct lec_block {
	uint64_t last_use;
	uint64_t accesses;
};

static double weight(const struct policy *policy, slot_id slot)
{
	return slot_cost(policy, slot) *
	       (double)slot_data(policy, slot, struct lec_block)->accesses;
}

static double lec_value(const struct policy *policy, slot_id slot)
{
	uint64_t age = policy->now - slot_data(policy, slot, struct lec_block)->last_use;

	return weight(policy, slot) / (double)(age + 1);
}

static double least_cost(const struct policy *policy)
{
	double least = INFINITY;

	for (uint32_t id = 0; id < policy->class_limit; id++)
		if (policy->classes[id].blocks)
			least = fmin(least, policy->classes[id].cost);
	return least;
}

static unsigned group_of(struct policy *policy, slot_id slot)
{
	struct lec *lec = policy_state(policy, struct lec);

	/* Costs may have risen. Looking this seldom adds at most one step to each access. */
	if (policy->now >= lec->next_survey) {
		lec->next_survey = policy->now + POLICY_MAX_CLASSES;
		lec->unit_cost = least_cost(policy);
	}
	lec->unit_cost = fmin(lec->unit_cost, slot_cost(policy, slot));
	return (unsigned)min_u64(ilogb(weight(policy, slot) / lec->unit_cost), GROUPS - 1);
}

static void lec_hit(struct policy *policy, slot_id slot, const struct access *access)
{
	struct lec_block *block = slot_data(policy, slot, struct lec_block);

	block->last_use = policy->now;
	slot_set_old(policy, slot, ++block->accesses > 1);
	queue_push(&policy->order, group_of(policy, slot), slot);
}

static void lec_insert(struct policy *policy, slot_id slot, const struct access *access)
{
	history_recall(policy, slot);
	lec_hit(policy, slot, access);
}

static slot_id lec_victim(struct policy *policy, const struct access *access)
{
	return history_least_oldest(policy, 0, GROUPS);
}

const struct policy_ops lec_ops = {
	.state_bytes = sizeof(struct lec),
	.slot_bytes = sizeof(struct lec_block),
	.ghost_bytes = sizeof(struct lec_block),
	.ghost_percent = 100,
	.insert = lec_insert,
	.hit = lec_hit,
	.victim = lec_victim,
	.evict = history_keep,
	.value = lec_value,
};
