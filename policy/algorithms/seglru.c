/*
 * segLRU (Wu, Yu and Wolf, WWW 2001), set up as in the gLRU paper. Half the cache is an LRU queue
 * for the first quarter of each file. The other half holds later segments, and takes a chunk only
 * if it is worth more than one it has. Each of those segments has an LRU queue, whose oldest
 * chunk is its least valuable.
 */
#include "policy/algorithms/admission.h"
#include "policy/algorithms/history.h"
#include "policy/algorithms/region.h"
#include "policy/algorithms/types.h"

#define EARLY 0 /* The queue of the first segments. A later one's has the segment's number. */
#define EARLY_CHUNKS (REGION_BLOCKS / 4)

static unsigned queue_for(block_key key)
{
	return region_chunk(key) < EARLY_CHUNKS ? EARLY : seglru_segment(region_chunk(key));
}

static double value_at(const struct policy *policy, block_key key, uint64_t last_use)
{
	return seglru_value((unsigned)max_u64(queue_for(key), 1), policy->now - last_use);
}

static double seglru_slot_value(const struct policy *policy, slot_id slot)
{
	return value_at(policy, slot_entry(policy, slot)->key, *slot_data(policy, slot, uint64_t));
}

static slot_id seglru_victim(struct policy *policy, const struct access *access)
{
	uint32_t early = queue_length(&policy->order, EARLY);
	bool early_arrives = access && queue_for(access->key) == EARLY;
	slot_id later = history_least_oldest(policy, EARLY + 1, seglru_segment(REGION_BLOCKS));

	if (later == SLOT_NONE || (early && early + early_arrives > policy->capacity_blocks / 2))
		return queue_oldest(&policy->order, EARLY);
	return later;
}

static bool outranks_victim(struct policy *policy, const struct access *access)
{
	slot_id victim = seglru_victim(policy, access);
	slot_id ghost = ghost_find(policy->ghosts, access->key);

	if (victim == SLOT_NONE || queue_of(&policy->order, victim) == EARLY)
		return true;
	return ghost != SLOT_NONE &&
	       value_at(policy, access->key, *ghost_data(policy->ghosts, ghost, uint64_t)) >
		       seglru_slot_value(policy, victim);
}

static bool seglru_miss(struct policy *policy, const struct access *access)
{
	if (queue_for(access->key) == EARLY || !policy_is_full(policy) ||
	    outranks_victim(policy, access))
		return true;

	slot_id ghost = ghost_add(policy->ghosts, 0, access->key);

	*ghost_data(policy->ghosts, ghost, uint64_t) = policy->now;
	return false;
}

static void seglru_hit(struct policy *policy, slot_id slot, const struct access *access)
{
	*slot_data(policy, slot, uint64_t) = policy->now;
	queue_push(&policy->order, queue_for(access->key), slot);
}

static void seglru_insert(struct policy *policy, slot_id slot, const struct access *access)
{
	history_recall(policy, slot);
	seglru_hit(policy, slot, access);
}

static void seglru_evict(struct policy *policy, slot_id slot)
{
	if (queue_of(&policy->order, slot) != EARLY)
		history_keep(policy, slot);
}

const struct policy_ops seglru_ops = {
	.slot_bytes = sizeof(uint64_t),
	.ghost_bytes = sizeof(uint64_t),
	.ghost_percent = 100,
	.insert = seglru_insert,
	.hit = seglru_hit,
	.miss = seglru_miss,
	.victim = seglru_victim,
	.evict = seglru_evict,
	.value = seglru_slot_value,
};
