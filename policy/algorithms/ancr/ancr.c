/*
 * The default policy; docs/ancr.md has the measurements behind it. A block's value is the waiting
 * that it is expected to save while it is cached:
 *
 *     value = its class's cost * its price (price.h) * hit density (reuse.h)
 *
 * A missed block joins a short probationary queue. At the end of that it either displaces a
 * protected block of lower value, or is evicted and leaves a ghost (ghost_table.h). Probation grows
 * for as long as LRU would do better (lru_shadow.h). Only reads count as uses.
 *
 * The protected blocks form a ring in slot order, as in CLOCK. After misses a few hands step round
 * it, age the blocks' records and note the lowest values as eviction candidates. So nothing is
 * relinked, and a hit only increments a counter. The unit of time is the pass, in which the hands
 * visit every slot once. Time therefore stands still while nothing misses.
 */
#include <math.h>

#include "policy/algorithm.h"
#include "policy/algorithms/ancr/candidates.h"
#include "policy/algorithms/ancr/class_profile.h"
#include "policy/algorithms/ancr/ghost_table.h"
#include "policy/algorithms/ancr/lru_shadow.h"
#include "policy/algorithms/types.h"

enum part {
	PROBATION,
	PROTECTED
};

/* Probation is long enough for a burst of accesses to end, and too short to cost many hits. */
#define PROBATION_DIVISOR 128

/* Values are estimates, so a newcomer must beat a protected block clearly to displace it. */
#define NEWCOMER_DISCOUNT 0.7F

/*
 * The hands' pace. Each access earns a credit, so that records keep ageing. Evicting a candidate
 * earns a whole step, to find the next. A miss on a recent ghost earns half a step, since the load
 * may have changed. Steps are taken only on misses, a few at most.
 */
#define CREDITS_PER_STEP 4
#define MAX_CREDITS (4 * CREDITS_PER_STEP)
#define MAX_STEPS_PER_MISS 2

/* How often the counts are turned into hit densities. */
#define TICKS_PER_UPDATE 2
#define PASSES_PER_UPDATE ((float)TICKS_PER_UPDATE / TICKS_PER_PASS)

struct block {
	struct record record;
	uint16_t price; /* The upper half of a float. */
};

struct ancr {
	struct candidates candidates;
	block_key siblings[2];	/* On each side of the last victim, to go next; or KEY_NONE. */
	uint32_t arc_slots;	/* Each hand sweeps its own arc of the ring. */
	uint32_t position;	/* Of every hand in its arc. */
	uint32_t tick_progress; /* Towards the next tick, which is due at `arc_slots`. */
	uint32_t now_ticks;
	uint64_t pass_misses;
	uint64_t turnover_passes; /* Passes per cache-full of misses, lately. */
	uint64_t credits;
	uint64_t credited_accesses;
	bool miss_is_open;   /* Set by miss(). A policy switch inserts without one. */
	struct record ghost; /* Of that miss. */
	struct ghost_table ghosts;
	struct lru_shadow shadow;
	struct reuse reuse;
	struct class_profile profiles[POLICY_MAX_CLASSES];
};

static struct ancr *ancr_of(const struct policy *policy)
{
	return policy_state(policy, struct ancr);
}

static struct block *block_of(const struct policy *policy, slot_id slot)
{
	return slot_data(policy, slot, struct block);
}

static struct record *record_of(const struct policy *policy, slot_id slot)
{
	return &block_of(policy, slot)->record;
}

static uint16_t pack_price(float price)
{
	return (uint16_t)((union float_bits){.real = price}.bits >> 16);
}

static float price_of(const struct policy *policy, slot_id slot)
{
	return (union float_bits){.bits = (uint32_t)block_of(policy, slot)->price << 16}.real;
}

static struct class_profile *profile_of(const struct policy *policy, slot_id slot)
{
	return &ancr_of(policy)->profiles[slot_entry(policy, slot)->class];
}

/*
 * A hit density is at most one hit per pass, which undervalues a very hot block on a fast device.
 * So the block's `hits` in its last pass, less one that may be chance, are used if they are more.
 */
static inline float value_of(const struct policy *policy, slot_id slot, struct record record,
			     unsigned hits)
{
	float hit_density = reuse_cell(&ancr_of(policy)->reuse, record)->hit_density;
	float burst = (float)hits - 1;

	return (float)slot_cost(policy, slot) * price_of(policy, slot) *
	       (hits && burst > hit_density ? burst : hit_density);
}

/* A hand passes a protected block: learn whether it was used, and age it. Returns its value. */
static inline float visit(struct policy *policy, struct ancr *ancr, slot_id slot)
{
	struct entry *entry = slot_entry(policy, slot);
	struct record *stored = record_of(policy, slot), record = *stored;
	struct reuse_cell *cell = reuse_cell(&ancr->reuse, record);
	unsigned hits = entry->hits;

	cell->observed++;
	if (!hits) {
		record.idle = (uint8_t)min_u64(record.idle + 1U, RECORD_MAX_IDLE);
		stored->idle = record.idle;
		return value_of(policy, slot, record, 0);
	}
	cell->used++;
	if (!record_is_old(record))
		profile_lower_scan_score(profile_of(policy, slot), SCAN_REUSE_DROP);
	*stored = record = record_after_use(record, policy->now);
	entry->hits = 0;
	slot_set_old(policy, slot, true);
	return value_of(policy, slot, record, hits);
}

static void learn(struct policy *policy)
{
	struct ancr *ancr = ancr_of(policy);

	reuse_learn(&ancr->reuse, PASSES_PER_UPDATE);
	for (uint32_t id = 0; id < policy->class_limit; id++)
		profile_age(&ancr->profiles[id], PASSES_PER_UPDATE, policy->classes[id].blocks);
}

static void start_pass(struct policy *policy)
{
	struct ancr *ancr = ancr_of(policy);
	uint64_t slots = max_u64(policy->capacity_blocks, policy->directory.limit);

	/* Odd, so that the hands do not compete for the same lines of the processor's cache. */
	ancr->arc_slots = (uint32_t)((slots + HANDS - 1) / HANDS) | 1;
	ancr->turnover_passes = ancr->pass_misses ? max_u64(slots / ancr->pass_misses, 1) : 1;
	ancr->pass_misses = 0;
	ancr->position = 0;
	ancr->tick_progress = 0;
	ghost_table_set_pace(&ancr->ghosts, ancr->arc_slots);
}

/* A block that is parked for a long hold is out of the ring, and does not age. */
static bool is_in_ring(const struct entry *entry)
{
	return entry_queue(entry) == PROTECTED && entry->linked;
}

static void move_hands(struct policy *policy)
{
	struct ancr *ancr = ancr_of(policy);
	slot_id slot = ancr->position, limit = policy->directory.limit;
	uint32_t arc_slots = ancr->arc_slots;

#pragma GCC unroll 4
	for (int hand = 0; hand < HANDS; hand++, slot += arc_slots)
		if (slot < limit && is_in_ring(slot_entry(policy, slot)))
			candidates_offer(&ancr->candidates, hand,
					 candidate_make(visit(policy, ancr, slot), slot));
	ghost_table_step(&ancr->ghosts, &ancr->reuse, ancr->now_ticks);
	for (ancr->tick_progress += TICKS_PER_PASS; ancr->tick_progress >= arc_slots;
	     ancr->tick_progress -= arc_slots)
		if (++ancr->now_ticks % TICKS_PER_UPDATE == 0)
			learn(policy);
	if (++ancr->position == arc_slots)
		start_pass(policy);
}

static void compare_with_lru(struct policy *policy, const struct access *access, bool hit)
{
	struct lru_shadow *shadow = &ancr_of(policy)->shadow;

	if (lru_shadow_samples(shadow, access->key))
		lru_shadow_compare(shadow, policy, access, hit);
}

static void ancr_hit(struct policy *policy, slot_id slot, const struct access *access)
{
	struct entry *entry = slot_entry(policy, slot);

	compare_with_lru(policy, access, true);
	if (access->write)
		return;
	if (!entry->hits)
		block_of(policy, slot)->price = pack_price(access->price);
	if (entry->hits < UINT8_MAX)
		entry->hits++;
}

static bool ancr_miss(struct policy *policy, const struct access *access)
{
	struct ancr *ancr = ancr_of(policy);

	compare_with_lru(policy, access, false);
	ancr->miss_is_open = true;
	ancr->pass_misses++;
	ancr->ghost = ghost_table_take(&ancr->ghosts, access->key, ancr->now_ticks);
	return true;
}

static uint32_t probation_blocks(const struct policy *policy)
{
	return policy->capacity_blocks / PROBATION_DIVISOR + 1 +
	       ancr_of(policy)->shadow.extra_probation_blocks;
}

/* A candidate may have been hit, held, freed or renumbered since a hand passed it. */
static bool is_evictable(const struct policy *policy, slot_id slot)
{
	const struct entry *entry = slot_entry(policy, slot);

	return slot < policy->directory.limit && is_in_ring(entry) && !entry->hits;
}

static slot_id find_evictable(const struct policy *policy, block_key key)
{
	slot_id slot = policy_find(policy, key);

	return slot != SLOT_NONE && is_evictable(policy, slot) ? slot : SLOT_NONE;
}

/*
 * A request that misses one block pays for the whole seek, so the rest are worth little without the
 * victim. A neighbour is taken to be one of them if it has the same price and is as idle. One that
 * was read alone must also have been used as often.
 */
static bool is_sibling(const struct policy *policy, slot_id victim, block_key key)
{
	slot_id slot = find_evictable(policy, key);

	if (slot == SLOT_NONE)
		return false;

	const struct block *gone = block_of(policy, victim), *next = block_of(policy, slot);

	return next->price == gone->price && next->record.idle + 1 >= gone->record.idle &&
	       (price_of(policy, victim) < 1 || next->record.uses == gone->record.uses);
}

static void note_siblings(struct policy *policy, slot_id victim)
{
	block_key key = slot_entry(policy, victim)->key, neighbours[2] = {key - 1, key + 1};

	for (int side = 0; side < 2; side++)
		if (is_sibling(policy, victim, neighbours[side]))
			ancr_of(policy)->siblings[side] = neighbours[side];
}

static inline slot_id find_sibling(struct policy *policy)
{
	block_key *siblings = ancr_of(policy)->siblings;

	for (block_key *key = siblings; key < siblings + 2; key++) {
		slot_id slot = *key == KEY_NONE ? SLOT_NONE : find_evictable(policy, *key);

		if (slot != SLOT_NONE)
			return slot;
		*key = KEY_NONE;
	}
	return SLOT_NONE;
}

/* A sibling, or the lowest evictable candidate with a value below `limit`, or SLOT_NONE. */
static inline slot_id find_candidate(struct policy *policy, float limit)
{
	struct candidates *candidates = &ancr_of(policy)->candidates;
	slot_id victim = find_sibling(policy);

	if (victim != SLOT_NONE)
		return victim;
	while (victim = candidates_lowest(candidates, limit),
	       victim != SLOT_NONE && !is_evictable(policy, victim))
		candidates_drop(candidates, victim);
	return victim;
}

/* For a block at the end of probation: the protected block that it displaces, or SLOT_NONE. */
static inline slot_id end_probation(struct policy *policy, slot_id oldest)
{
	struct entry *entry = slot_entry(policy, oldest);
	struct record *record = record_of(policy, oldest);
	bool is_old = record_is_old(*record);
	/* A new block's first hits are often the rest of one read, and prove little. */
	unsigned hits = is_old ? entry->hits : 0;

	if (hits)
		*record = record_after_use(*record, policy->now);
	else if (entry->hits)
		record->uses = RECORD_ONE_BURST;
	entry->hits = 0;

	slot_id victim =
		find_candidate(policy, NEWCOMER_DISCOUNT * value_of(policy, oldest, *record, hits));

	/* However slow its device, a scan displaces no block that has ever been hit. */
	if (victim != SLOT_NONE && !hits && record->uses != RECORD_WRITTEN &&
	    record->uses <= RECORD_FIRST_OLD &&
	    profile_is_scanning(profile_of(policy, oldest), policy->capacity_blocks) &&
	    record_of(policy, victim)->uses > RECORD_ONE_ACCESS)
		return SLOT_NONE;
	return victim;
}

static void promote(struct policy *policy, slot_id oldest)
{
	profile_of(policy, oldest)->promotions++;
	slot_set_old(policy, oldest, record_is_old(*record_of(policy, oldest)));
	queue_push(&policy->order, PROTECTED, oldest);
}

/*
 * Holds and removals leave probation too short, so the victim comes from the protected blocks. A
 * block just released from a long hold is the newest of those. No hand has seen it yet, so it is
 * considered beside the candidates.
 */
static slot_id lengthen_probation(struct policy *policy)
{
	slot_id victim = find_candidate(policy, INFINITY);
	slot_id newest = queue_newest(&policy->order, PROTECTED);

	if (victim == SLOT_NONE) {
		slot_id oldest = queue_oldest(&policy->order, PROBATION);

		return oldest != SLOT_NONE ? oldest : queue_oldest(&policy->order, PROTECTED);
	}
	if (is_evictable(policy, newest) && !record_is_old(*record_of(policy, newest)) &&
	    record_is_old(*record_of(policy, victim)))
		return newest;
	return victim;
}

static slot_id ancr_victim(struct policy *policy, const struct access *access)
{
	if (!access)
		move_hands(policy);
	if (queue_length(&policy->order, PROBATION) < probation_blocks(policy))
		return lengthen_probation(policy);

	slot_id oldest = queue_oldest(&policy->order, PROBATION);
	slot_id victim = end_probation(policy, oldest);

	if (victim == SLOT_NONE)
		return oldest;
	promote(policy, oldest);
	return victim;
}

/*
 * Probation grows too long while the cache fills, after a switch of policy, and when held blocks
 * come back. In a full cache, a block that beats no candidate stays, to be the next victim.
 */
static void shorten_probation(struct policy *policy)
{
	slot_id oldest = queue_oldest(&policy->order, PROBATION);

	if (end_probation(policy, oldest) != SLOT_NONE || !policy_is_full(policy) ||
	    find_candidate(policy, INFINITY) == SLOT_NONE)
		promote(policy, oldest);
}

static void restore_history(struct policy *policy, slot_id slot, struct record ghost)
{
	bool soon = ghost.idle < ancr_of(policy)->turnover_passes;

	profile_note_read_miss(profile_of(policy, slot), slot_entry(policy, slot)->key, ghost, soon,
			       policy->capacity_blocks);
	if (!ghost.uses)
		return;
	ancr_of(policy)->credits += soon ? CREDITS_PER_STEP / 2 : 0;
	reuse_cell(&ancr_of(policy)->reuse, ghost)->used++;
	*record_of(policy, slot) = record_after_use(ghost, policy->now);
}

static void spend_credits(struct policy *policy)
{
	struct ancr *ancr = ancr_of(policy);

	ancr->credits = min_u64(ancr->credits + policy->now - ancr->credited_accesses, MAX_CREDITS);
	ancr->credited_accesses = policy->now;
	for (int step = 0; step < MAX_STEPS_PER_MISS && ancr->credits >= CREDITS_PER_STEP; step++) {
		ancr->credits -= CREDITS_PER_STEP;
		move_hands(policy);
	}
}

static void ancr_insert(struct policy *policy, slot_id slot, const struct access *access)
{
	struct ancr *ancr = ancr_of(policy);

	*block_of(policy, slot) = (struct block){
		.record.uses = access->write ? RECORD_WRITTEN : RECORD_ONE_ACCESS,
		.price = pack_price(access->price),
	};
	queue_push(&policy->order, PROBATION, slot);
	if (queue_length(&policy->order, PROBATION) > probation_blocks(policy))
		shorten_probation(policy);
	if (!ancr->miss_is_open)
		return;
	ancr->miss_is_open = false;
	profile_of(policy, slot)->misses++;
	if (!access->write)
		restore_history(policy, slot, ancr->ghost);
	/* Last, so that no decision waits for it. */
	spend_credits(policy);
}

static void ancr_evict(struct policy *policy, slot_id slot)
{
	struct ancr *ancr = ancr_of(policy);
	struct class_profile *profile = profile_of(policy, slot);

	if (queue_of(&policy->order, slot) == PROTECTED) {
		candidates_drop(&ancr->candidates, slot);
		ancr->credits += CREDITS_PER_STEP;
		note_siblings(policy, slot);
	}
	profile->evictions++;
	ghost_table_add(&ancr->ghosts, slot_entry(policy, slot)->key, *record_of(policy, slot),
			ancr->now_ticks);
}

static double ancr_value(const struct policy *policy, slot_id slot)
{
	return value_of(policy, slot, *record_of(policy, slot), slot_entry(policy, slot)->hits);
}

/* This policy draws no random numbers, so the probabilities are the shares observed lately. */
static void ancr_class_stats(const struct policy *policy, class_id class,
			     struct policy_class_stats *stats)
{
	const struct class_profile *profile = &ancr_of(policy)->profiles[class];

	stats->insert_probability = fminf((profile->promotions + 1) / (profile->misses + 1), 1);
	stats->removal_probability =
		profile->evictions / (profile->evictions + profile->examined + 1);
}

static void ancr_reset_class(struct policy *policy, class_id class)
{
	ancr_of(policy)->profiles[class] = (struct class_profile){0};
}

static int ancr_start(struct policy *policy)
{
	struct ancr *ancr = ancr_of(policy);

	candidates_init(&ancr->candidates);
	ancr->siblings[0] = ancr->siblings[1] = KEY_NONE;
	reuse_init(&ancr->reuse);
	return ghost_table_init(&ancr->ghosts, policy->max_blocks)
		       ?: lru_shadow_init(&ancr->shadow);
}

static void ancr_stop(struct policy *policy)
{
	ghost_table_destroy(&ancr_of(policy)->ghosts);
	lru_shadow_destroy(&ancr_of(policy)->shadow);
}

static void ancr_resize(struct policy *policy)
{
	ghost_table_resize(&ancr_of(policy)->ghosts, policy->capacity_blocks);
	lru_shadow_resize(&ancr_of(policy)->shadow, policy->capacity_blocks);
	start_pass(policy);
}

const struct policy_ops ancr_ops = {
	.state_bytes = sizeof(struct ancr),
	.slot_bytes = sizeof(struct block),
	.hit = ancr_hit,
	.miss = ancr_miss,
	.insert = ancr_insert,
	.victim = ancr_victim,
	.evict = ancr_evict,
	.value = ancr_value,
	.class_stats = ancr_class_stats,
	.reset_class = ancr_reset_class,
	.start = ancr_start,
	.stop = ancr_stop,
	.resize = ancr_resize,
};
