/* The lead is counted in blocks of probation. One sampled key stands for many. */
#include "policy/algorithms/ancr/lru_shadow.h"

#include <errno.h>
#include <math.h>

#include "policy/algorithm.h"

#define SAMPLE_KEYS 256
#define COST_MEMORY_MISSES 16

/* For a read of mean cost that only LRU hits. Every miss takes a little off, so ties go to ancr. */
#define BLOCKS_PER_WIN 2.0F
#define BLOCKS_PER_MISS 0.125F

/* In units of the capacity. A lead that grows although probation cannot is given up. */
#define MIN_LEAD (-0.5F)
#define MAX_PROBATION 0.95F
#define MAX_LEAD 1.75F

int lru_shadow_init(struct lru_shadow *shadow)
{
	shadow->keys = ghosts_create(SAMPLE_KEYS, 0);
	return shadow->keys ? 0 : -ENOMEM;
}

void lru_shadow_destroy(struct lru_shadow *shadow)
{
	ghosts_destroy(shadow->keys);
}

static void keep_newest(struct ghosts *keys, uint64_t count)
{
	while (keys->directory.count > count)
		ghost_remove(keys, queue_oldest(&keys->order, 0));
}

void lru_shadow_resize(struct lru_shadow *shadow, uint32_t capacity_blocks)
{
	uint64_t sample_keys = min_u64(capacity_blocks, SAMPLE_KEYS);

	keep_newest(shadow->keys, 0);
	ghosts_set_capacity(shadow->keys, (uint32_t)sample_keys);
	*shadow = (struct lru_shadow){
		.keys = shadow->keys,
		.sampled_below = (sample_keys << 32) / capacity_blocks,
	};
}

/* LRU has only the room that optional blocks leave, as ancr does. */
static bool lru_hits(struct ghosts *keys, const struct policy *policy, block_key key)
{
	uint64_t optional_keys =
		(uint64_t)policy_optional_blocks(policy) * keys->capacity / policy->capacity_blocks;

	keep_newest(keys, keys->capacity - min_u64(optional_keys, keys->capacity));

	slot_id ghost = ghost_find(keys, key);

	if (ghost == SLOT_NONE)
		ghost_add(keys, 0, key);
	else
		queue_push(&keys->order, 0, ghost);
	return ghost != SLOT_NONE;
}

void lru_shadow_compare(struct lru_shadow *shadow, const struct policy *policy,
			const struct access *access, bool hit)
{
	bool lru_hit = lru_hits(shadow->keys, policy, access->key);

	if (access->write || (hit && lru_hit))
		return;

	float capacity = (float)policy->capacity_blocks;
	float cost = (float)policy->classes[access->class].cost * access->price;

	if (!shadow->miss_cost)
		shadow->miss_cost = cost;
	else if (!hit)
		shadow->miss_cost += (cost - shadow->miss_cost) / COST_MEMORY_MISSES;

	float blocks = BLOCKS_PER_WIN * (float)(lru_hit - hit) - (hit ? 0 : BLOCKS_PER_MISS);
	float weight = capacity / (float)shadow->keys->capacity * cost / shadow->miss_cost;
	float lead = fmaxf(shadow->lead_blocks + blocks * weight, MIN_LEAD * capacity);

	shadow->lead_blocks = lead > MAX_LEAD * capacity ? 0 : lead;
	shadow->extra_probation_blocks =
		(uint32_t)fminf(fmaxf(shadow->lead_blocks, 0), MAX_PROBATION * capacity);
}
