/*
 * 2-LRU (Martina, Garetto and Leonardi, INFOCOM 2014). Every access passes through an LRU cache
 * of keys alone, as large as the real one. A missed block is admitted only if its key was there.
 */
#include "policy/algorithms/recency.h"
#include "policy/algorithms/types.h"

/* Returns whether the key was among the latest ones. */
static bool pass_filter(struct policy *policy, block_key key)
{
	struct ghosts *keys = policy->ghosts;
	slot_id ghost = ghost_find(keys, key);

	if (ghost != SLOT_NONE) {
		queue_push(&keys->order, 0, ghost);
		return true;
	}
	ghost_add(keys, 0, key);
	if (queue_length(&keys->order, 0) > policy->capacity_blocks)
		ghost_remove(keys, queue_oldest(&keys->order, 0));
	return false;
}

static void two_lru_hit(struct policy *policy, slot_id slot, const struct access *access)
{
	pass_filter(policy, access->key);
	recency_touch(policy, slot, access);
}

static bool two_lru_miss(struct policy *policy, const struct access *access)
{
	return pass_filter(policy, access->key);
}

const struct policy_ops two_lru_ops = {
	RECENCY_OPS,	    .ghost_percent = 100, .insert = recency_touch,
	.hit = two_lru_hit, .miss = two_lru_miss,
};
