/*
 * The default policy; docs/ancr.md has the measurements behind it. A block's value is the waiting
 * that it is expected to save while it is cached:
 *
 *     value = miss cost * hit density (reuse.h) * its class's correction (class_profile.h)
 *
 * A missed block joins a short probationary queue. At the end of that it either displaces a
 * protected block of lower value, or is evicted and leaves a ghost (ghost_table.h).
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
#include "policy/algorithms/types.h"

enum part {
	PROBATION,
	PROTECTED
};

/* Probation is long enough for a burst of accesses to end, and too short to cost many hits. */
#define PROBATION_DIVISOR 128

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

struct ancr {
	struct candidates candidates;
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
	struct reuse reuse;
	struct class_profile profiles[POLICY_MAX_CLASSES];
};

static struct ancr *ancr_of(const struct policy *policy)
{
	return policy_state(policy, struct ancr);
}

static struct record *record_of(const struct policy *policy, slot_id slot)
{
	return slot_data(policy, slot, struct record);
}

static struct class_profile *profile_of(const struct policy *policy, slot_id slot)
{
	return &ancr_of(policy)->profiles[slot_entry(policy, slot)->class];
}

/*
 * A hit density is at most one hit per pass, which undervalues a very hot block on a fast device.
 * So the block's `hits` in its last pass, less one that may be chance, are used if they are more.
 */
static inline float value_of(const struct policy *policy, struct ancr *ancr, class_id class,
			     struct record record, unsigned hits)
{
	float hit_density = reuse_cell(&ancr->reuse, record)->hit_density *
			    ancr->profiles[class].correction[record_is_old(record)].factor;
	float burst = (float)hits - 1;

	return (float)policy->classes[class].cost *
	       (hits && burst > hit_density ? burst : hit_density);
}

/* A hand passes a protected block: learn whether it was used, and age it. Returns its value. */
static inline float visit(struct policy *policy, struct ancr *ancr, slot_id slot)
{
	struct entry *entry = slot_entry(policy, slot);
	struct record *stored = record_of(policy, slot), record = *stored;
	struct reuse_cell *cell = reuse_cell(&ancr->reuse, record);
	class_id class = entry->class;
	struct correction *correction = &ancr->profiles[class].correction[record_is_old(record)];
	unsigned hits = entry->hits;

	cell->observed++;
	correction->expected += cell->chance;
	if (!hits) {
		record.idle = (uint8_t)min_u64(record.idle + 1U, RECORD_MAX_IDLE);
		stored->idle = record.idle;
		return value_of(policy, ancr, class, record, 0);
	}
	cell->used++;
	correction->used++;
	if (!record_is_old(record))
		profile_lower_scan_score(&ancr->profiles[class], SCAN_REUSE_DROP);
	*stored = record = record_after_use(record, policy->now);
	entry->hits = 0;
	slot_set_old(policy, slot, true);
	return value_of(policy, ancr, class, record, hits);
}

static void learn(struct policy *policy)
{
	struct ancr *ancr = ancr_of(policy);

	reuse_learn(&ancr->reuse, PASSES_PER_UPDATE);
	for (uint32_t id = 0; id < policy->class_limit; id++)
		profile_learn(&ancr->profiles[id], PASSES_PER_UPDATE, policy->classes[id].blocks);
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

static bool ancr_miss(struct policy *policy, const struct access *access)
{
	struct ancr *ancr = ancr_of(policy);

	ancr->miss_is_open = true;
	ancr->pass_misses++;
	ancr->ghost = ghost_table_take(&ancr->ghosts, access->key, ancr->now_ticks);
	return true;
}

static uint32_t probation_blocks(const struct policy *policy)
{
	return policy->capacity_blocks / PROBATION_DIVISOR + 1;
}

/* A candidate may have been hit, held, freed or renumbered since a hand passed it. */
static bool is_evictable(const struct policy *policy, slot_id slot)
{
	const struct entry *entry = slot_entry(policy, slot);

	return slot < policy->directory.limit && is_in_ring(entry) && !entry->hits;
}

/* The lowest candidate that is still evictable, if its value is below `limit`; or SLOT_NONE. */
static inline slot_id find_candidate(struct policy *policy, float limit)
{
	struct candidates *candidates = &ancr_of(policy)->candidates;
	slot_id victim;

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

	slot_id victim = find_candidate(
		policy, value_of(policy, ancr_of(policy), entry->class, *record, hits));

	/* However slow its device, a scan displaces no block that has ever been hit. */
	if (victim != SLOT_NONE && !hits && record->uses <= RECORD_FIRST_OLD &&
	    profile_is_scanning(profile_of(policy, oldest), policy->capacity_blocks) &&
	    record_of(policy, victim)->uses > RECORD_ONE_ACCESS) {
		if (!is_old)
			record->uses = RECORD_SCANNED;
		return SLOT_NONE;
	}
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

	profile_note_miss(profile_of(policy, slot), slot_entry(policy, slot)->key, ghost, soon,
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

	*record_of(policy, slot) = (struct record){.uses = RECORD_ONE_ACCESS};
	queue_push(&policy->order, PROBATION, slot);
	if (queue_length(&policy->order, PROBATION) > probation_blocks(policy))
		shorten_probation(policy);
	if (!ancr->miss_is_open)
		return;
	ancr->miss_is_open = false;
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
	}
	profile->evictions++;
	ghost_table_add(&ancr->ghosts, slot_entry(policy, slot)->key, *record_of(policy, slot),
			ancr->now_ticks);
}

static double ancr_value(const struct policy *policy, slot_id slot)
{
	const struct entry *entry = slot_entry(policy, slot);

	return value_of(policy, ancr_of(policy), entry->class, *record_of(policy, slot),
			entry->hits);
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
	profile_init(&ancr_of(policy)->profiles[class]);
}

static int ancr_start(struct policy *policy)
{
	struct ancr *ancr = ancr_of(policy);

	candidates_init(&ancr->candidates);
	for (size_t id = 0; id < POLICY_MAX_CLASSES; id++)
		profile_init(&ancr->profiles[id]);
	reuse_init(&ancr->reuse);
	return ghost_table_init(&ancr->ghosts, policy->max_blocks);
}

static void ancr_stop(struct policy *policy)
{
	ghost_table_destroy(&ancr_of(policy)->ghosts);
}

static void ancr_resize(struct policy *policy)
{
	ghost_table_resize(&ancr_of(policy)->ghosts, policy->capacity_blocks);
	start_pass(policy);
}

const struct policy_ops ancr_ops = {
	.state_bytes = sizeof(struct ancr),
	.slot_bytes = sizeof(struct record),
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
