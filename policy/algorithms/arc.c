/*
 * ARC (Megiddo and Modha, FAST 2003). Blocks seen once and blocks seen again stand in two LRU
 * queues, each followed by a queue of its ghosts. A miss on a ghost shows that its queue was too
 * short, and moves the target size of the first.
 */
#include <math.h>

#include "policy/algorithm.h"
#include "policy/algorithms/types.h"

/* T1 and T2 in the paper; among the ghosts, B1 and B2. */
enum {
	RECENT,
	FREQUENT
};

struct arc {
	double recent_target; /* p in the paper. */
	bool had_ghost;	      /* The block being admitted had one, in this queue: */
	unsigned ghost_queue;
};

static void arc_hit(struct policy *policy, slot_id slot, const struct access *access)
{
	slot_set_old(policy, slot, true);
	queue_push(&policy->order, FREQUENT, slot);
}

static bool arc_miss(struct policy *policy, const struct access *access)
{
	struct arc *arc = policy_state(policy, struct arc);
	const struct order *ghosts = &policy->ghosts->order;
	slot_id ghost = ghost_find(policy->ghosts, access->key);

	arc->had_ghost = ghost != SLOT_NONE;
	if (!arc->had_ghost)
		return true;
	arc->ghost_queue = queue_of(ghosts, ghost);

	double step = fmax(1, (double)queue_length(ghosts, !arc->ghost_queue) /
				      queue_length(ghosts, arc->ghost_queue));

	arc->recent_target += arc->ghost_queue == RECENT ? step : -step;
	arc->recent_target = fmin(fmax(arc->recent_target, 0), policy->capacity_blocks);
	ghost_remove(policy->ghosts, ghost);
	return true;
}

static slot_id arc_victim(struct policy *policy, const struct access *access)
{
	const struct arc *arc = policy_state(policy, struct arc);
	const struct order *order = &policy->order;
	uint32_t recent = queue_length(order, RECENT);
	bool frequent_returns = access && arc->had_ghost && arc->ghost_queue == FREQUENT;
	bool too_long = recent > arc->recent_target ||
			(recent && recent == arc->recent_target && frequent_returns);

	return queue_oldest(order, too_long || !queue_length(order, FREQUENT) ? RECENT : FREQUENT);
}

static void arc_evict(struct policy *policy, slot_id slot)
{
	ghost_add(policy->ghosts, queue_of(&policy->order, slot), slot_entry(policy, slot)->key);
}

/* The recent blocks with their ghosts fit the capacity, and so do all ghosts together. */
static void trim_ghosts(struct policy *policy)
{
	const struct order *ghosts = &policy->ghosts->order;
	uint32_t recent = queue_length(ghosts, RECENT), frequent = queue_length(ghosts, FREQUENT);

	if (recent && recent + queue_length(&policy->order, RECENT) > policy->capacity_blocks)
		ghost_remove(policy->ghosts, queue_oldest(ghosts, RECENT));
	else if (frequent && recent + frequent > policy->capacity_blocks)
		ghost_remove(policy->ghosts, queue_oldest(ghosts, FREQUENT));
}

static void arc_insert(struct policy *policy, slot_id slot, const struct access *access)
{
	if (policy_state(policy, struct arc)->had_ghost)
		arc_hit(policy, slot, access);
	else
		queue_push(&policy->order, RECENT, slot);
	trim_ghosts(policy);
}

static void arc_resize(struct policy *policy)
{
	struct arc *arc = policy_state(policy, struct arc);

	arc->recent_target = fmin(arc->recent_target, policy->capacity_blocks);
}

const struct policy_ops arc_ops = {
	.state_bytes = sizeof(struct arc),
	.ghost_percent = 100,
	.hit = arc_hit,
	.miss = arc_miss,
	.victim = arc_victim,
	.evict = arc_evict,
	.insert = arc_insert,
	.resize = arc_resize,
};
