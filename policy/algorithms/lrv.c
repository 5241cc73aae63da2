/*
 * LRV, lowest relative value (Rizzo and Vicisano, 2000), as the ANCR paper runs it. A block with
 * j accesses is worth L P(j) (1 - D(t)): its cost, times the share of such blocks that got another,
 * times the chance that a gap between accesses outlasts the time t since its latest. Each j has an
 * LRU queue, and the least valuable of the queues' oldest blocks goes.
 */
#include <math.h>

#include "policy/algorithms/history.h"
#include "policy/algorithms/types.h"

#define GROUPS 10

/* D grows like log(1 + t / SHORT_GAP) and levels off around LONG_GAP, both in cache sizes. */
#define SHORT_GAP 10.0
#define LONG_GAP 100.0

struct lrv {
	uint64_t reached[GROUPS + 2]; /* How many blocks have got as far as each j. */
};

struct lrv_block {
	uint64_t last_use;
	uint64_t accesses;
};

static double gap_distribution(double gap)
{
	return log1p(-LONG_GAP * expm1(-gap / LONG_GAP) / SHORT_GAP) / log1p(LONG_GAP / SHORT_GAP);
}

static double lrv_value(const struct policy *policy, slot_id slot)
{
	const uint64_t *reached = policy_state(policy, struct lrv)->reached;
	const struct lrv_block *block = slot_data(policy, slot, struct lrv_block);
	uint64_t j = min_u64(block->accesses, GROUPS);
	double gap = (double)(policy->now - block->last_use) / (policy->capacity_blocks + 1);
	/* Plus one, or the first block to reach a j would seem worthless. */
	double return_share = (double)(reached[j + 1] + 1) / (double)(reached[j] + 1);

	return slot_cost(policy, slot) * return_share * (1 - gap_distribution(gap));
}

static void lrv_hit(struct policy *policy, slot_id slot, const struct access *access)
{
	struct lrv_block *block = slot_data(policy, slot, struct lrv_block);

	block->last_use = policy->now;
	slot_set_old(policy, slot, ++block->accesses > 1);
	if (block->accesses <= GROUPS + 1)
		policy_state(policy, struct lrv)->reached[block->accesses]++;
	queue_push(&policy->order, (unsigned)min_u64(block->accesses, GROUPS) - 1, slot);
}

static void lrv_insert(struct policy *policy, slot_id slot, const struct access *access)
{
	history_recall(policy, slot);
	lrv_hit(policy, slot, access);
}

static slot_id lrv_victim(struct policy *policy, const struct access *access)
{
	return history_least_oldest(policy, 0, GROUPS);
}

const struct policy_ops lrv_ops = {
	.state_bytes = sizeof(struct lrv),
	.slot_bytes = sizeof(struct lrv_block),
	.ghost_bytes = sizeof(struct lrv_block),
	.ghost_percent = 100,
	.insert = lrv_insert,
	.hit = lrv_hit,
	.victim = lrv_victim,
	.evict = history_keep,
	.value = lrv_value,
};
