/*
 * The default policy; docs/ancr.md has the measurements behind it. A block's worth is the waiting
 * that its place in the cache saves:
 *
 *     worth = cost of its miss * yield of its record (reuse.h) * luck of its class (habits.h)
 *
 * A missed block joins the short probationary part of the queue. At the end of that it either
 * displaces a protected block of less worth, or is evicted and leaves a ghost (shadow.h).
 *
 * The protected part is a ring in the order of the slots. After misses a few hands step round it,
 * bring the records there up to date and note the weakest blocks, so nothing is relinked and a hit
 * only bumps the entry's counter. The unit of time is the pass, in which every slot is visited
 * once. Time thus stands still while nothing misses.
 */
#include <math.h>

#include "policy/algorithm.h"
#include "policy/algorithms/ancr/candidates.h"
#include "policy/algorithms/ancr/class_profile.h"
#include "policy/algorithms/ancr/shadow.h"
#include "policy/algorithms/types.h"

enum part {
	PROBATION,
	PROTECTED
};

/* Probation is long enough for a burst of accesses to end, and too short to cost many hits. */
#define PROBATION_DIVISOR 128

/*
 * The hands' pace. Each access earns a credit, which keeps records ageing. Each candidate used up
 * earns a step, to find the next, and each ghost that soon returns half a step, since the load may
 * have changed. Steps are taken on misses, a few at most.
 */
#define CREDITS_PER_STEP 4
#define MAX_CREDITS (4 * CREDITS_PER_STEP)
#define MAX_STEPS_PER_MISS 2

/* How often counts are turned into yields. */
#define TICKS_PER_LESSON 2
#define PASSES_PER_LESSON ((float)TICKS_PER_LESSON / TICKS_PER_PASS)

struct ancr {
	struct candidates candidates;
	uint32_t arc_slots;	/* Each hand sweeps its own arc of the ring. */
	uint32_t position;	/* Of every hand in its arc. */
	uint32_t tick_progress; /* Towards the next tick, which is due at `arc_slots`. */
	uint32_t now_ticks;
	uint64_t pass_misses;
	uint64_t turnover_passes; /* That a capacity of misses takes, lately. */
	uint64_t credits;
	uint64_t credited_accesses;
	bool miss_is_open;   /* From miss() to insert(), which after a switch comes alone. */
	struct record ghost; /* Of that miss. */
	struct shadow shadow;
	struct reuse reuse;
	struct habits habits[POLICY_MAX_CLASSES];
};

static struct ancr *ancr_of(const struct policy *policy)
{
	return policy_state(policy, struct ancr);
}

static struct record *record_of(const struct policy *policy, slot_id slot)
{
	return slot_data(policy, slot, struct record);
}

static struct habits *habits_of(const struct policy *policy, slot_id slot)
{
	return &ancr_of(policy)->habits[slot_entry(policy, slot)->class];
}

/*
 * A yield is at most one hit in a pass, which undervalues a very hot block on a cheap device.
 * So the `hits` of its last pass, less one that may be chance, count as a yield too.
 */
static inline float worth_of(const struct policy *policy, struct ancr *ancr, class_id class,
			     struct record record, unsigned hits)
{
	float yield = reuse_cell(&ancr->reuse, record)->yield *
		      ancr->habits[class].luck[record_is_old(record)].factor;
	float burst = (float)hits - 1;

	return (float)policy->classes[class].cost * (hits && burst > yield ? burst : yield);
}

/* A hand passes a protected block: learn whether it was used, and age it. Returns its worth. */
static inline float recycle(struct policy *policy, struct ancr *ancr, slot_id slot)
{
	struct entry *entry = slot_entry(policy, slot);
	struct record *stored = record_of(policy, slot), record = *stored;
	struct reuse_cell *cell = reuse_cell(&ancr->reuse, record);
	class_id class = entry->class;
	struct luck *luck = &ancr->habits[class].luck[record_is_old(record)];
	unsigned hits = entry->hits;

	cell->watched++;
	luck->expected += cell->chance;
	if (!hits) {
		record.idle = (uint8_t)min_u64(record.idle + 1U, RECORD_MAX_IDLE);
		stored->idle = record.idle;
		return worth_of(policy, ancr, class, record, 0);
	}
	cell->used++;
	luck->used++;
	if (!record_is_old(record))
		habits_relieve(&ancr->habits[class], SCAN_REUSE_RELIEF);
	*stored = record = record_after_use(record, policy->now);
	entry->hits = 0;
	slot_set_old(policy, slot, true);
	return worth_of(policy, ancr, class, record, hits);
}

static void learn(struct policy *policy)
{
	struct ancr *ancr = ancr_of(policy);

	reuse_learn(&ancr->reuse, PASSES_PER_LESSON);
	for (uint32_t id = 0; id < policy->class_limit; id++)
		habits_learn(&ancr->habits[id], PASSES_PER_LESSON, policy->classes[id].blocks);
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
	shadow_set_pace(&ancr->shadow, ancr->arc_slots);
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
					 candidate_make(recycle(policy, ancr, slot), slot));
	shadow_step(&ancr->shadow, &ancr->reuse, ancr->now_ticks);
	for (ancr->tick_progress += TICKS_PER_PASS; ancr->tick_progress >= arc_slots;
	     ancr->tick_progress -= arc_slots)
		if (++ancr->now_ticks % TICKS_PER_LESSON == 0)
			learn(policy);
	if (++ancr->position == arc_slots)
		start_pass(policy);
}

static bool ancr_miss(struct policy *policy, const struct access *access)
{
	struct ancr *ancr = ancr_of(policy);

	ancr->miss_is_open = true;
	ancr->pass_misses++;
	ancr->ghost = shadow_take(&ancr->shadow, access->key, ancr->now_ticks);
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

/* The weakest candidate that still stands, if it is worth less than `limit`; or SLOT_NONE. */
static inline slot_id find_rival(struct policy *policy, float limit)
{
	struct candidates *candidates = &ancr_of(policy)->candidates;
	slot_id rival;

	while (rival = candidates_weakest(candidates, limit),
	       rival != SLOT_NONE && !is_evictable(policy, rival))
		candidates_drop(candidates, rival);
	return rival;
}

/* Judge a block at the end of its probation. Returns the rival that it beats, or SLOT_NONE. */
static inline slot_id challenge(struct policy *policy, slot_id leaver)
{
	struct entry *entry = slot_entry(policy, leaver);
	struct record *record = record_of(policy, leaver);
	bool is_old = record_is_old(*record);
	/* A new block's first hits are often the rest of one read, and prove little. */
	unsigned hits = is_old ? entry->hits : 0;

	if (hits)
		*record = record_after_use(*record, policy->now);
	else if (entry->hits)
		record->uses = RECORD_ONE_BURST;
	entry->hits = 0;

	slot_id rival =
		find_rival(policy, worth_of(policy, ancr_of(policy), entry->class, *record, hits));

	/* However dear its device, a scan displaces no block that has ever been hit. */
	if (rival != SLOT_NONE && !hits && record->uses <= RECORD_FIRST_OLD &&
	    habits_is_scanning(habits_of(policy, leaver), policy->capacity_blocks) &&
	    record_of(policy, rival)->uses > RECORD_ONE_ACCESS) {
		if (!is_old)
			record->uses = RECORD_SCANNED;
		return SLOT_NONE;
	}
	return rival;
}

static void protect(struct policy *policy, slot_id leaver)
{
	habits_of(policy, leaver)->entrants++;
	slot_set_old(policy, leaver, record_is_old(*record_of(policy, leaver)));
	queue_push(&policy->order, PROTECTED, leaver);
}

/*
 * Holds and removals leave probation short, and the protected part makes room for it. A block that
 * is back from a long hold is the newest there. No hand has seen it, so it is considered too.
 */
static slot_id lengthen_probation(struct policy *policy)
{
	slot_id rival = find_rival(policy, INFINITY);
	slot_id newest = queue_newest(&policy->order, PROTECTED);

	if (rival == SLOT_NONE) {
		slot_id leaver = queue_oldest(&policy->order, PROBATION);

		return leaver != SLOT_NONE ? leaver : queue_oldest(&policy->order, PROTECTED);
	}
	if (is_evictable(policy, newest) && !record_is_old(*record_of(policy, newest)) &&
	    record_is_old(*record_of(policy, rival)))
		return newest;
	return rival;
}

static slot_id ancr_victim(struct policy *policy, const struct access *access)
{
	if (!access)
		move_hands(policy);
	if (queue_length(&policy->order, PROBATION) < probation_blocks(policy))
		return lengthen_probation(policy);

	slot_id leaver = queue_oldest(&policy->order, PROBATION);
	slot_id rival = challenge(policy, leaver);

	if (rival == SLOT_NONE)
		return leaver;
	protect(policy, leaver);
	return rival;
}

/*
 * Probation grows too long while the cache fills, after a switch of policy, and when held blocks
 * come back. A leaver that has a rival and loses to it stays, to be the next victim.
 */
static void shorten_probation(struct policy *policy)
{
	slot_id leaver = queue_oldest(&policy->order, PROBATION);

	if (challenge(policy, leaver) != SLOT_NONE || !policy_is_full(policy) ||
	    find_rival(policy, INFINITY) == SLOT_NONE)
		protect(policy, leaver);
}

static void recall(struct policy *policy, slot_id slot, struct record ghost)
{
	bool soon = ghost.idle < ancr_of(policy)->turnover_passes;

	habits_note_miss(habits_of(policy, slot), slot_entry(policy, slot)->key, ghost, soon,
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
	recall(policy, slot, ancr->ghost);
	/* Last, so that no decision waits for it. */
	spend_credits(policy);
}

static void ancr_evict(struct policy *policy, slot_id slot)
{
	struct ancr *ancr = ancr_of(policy);
	struct habits *habits = habits_of(policy, slot);

	if (queue_of(&policy->order, slot) == PROTECTED) {
		candidates_drop(&ancr->candidates, slot);
		ancr->credits += CREDITS_PER_STEP;
	}
	habits->evictions++;
	shadow_add(&ancr->shadow, slot_entry(policy, slot)->key, *record_of(policy, slot),
		   ancr->now_ticks);
}

static double ancr_value(const struct policy *policy, slot_id slot)
{
	const struct entry *entry = slot_entry(policy, slot);

	return worth_of(policy, ancr_of(policy), entry->class, *record_of(policy, slot),
			entry->hits);
}

/* Nothing here is left to chance, so the probabilities are the shares seen lately. */
static void ancr_class_stats(const struct policy *policy, class_id class,
			     struct policy_class_stats *stats)
{
	const struct habits *habits = &ancr_of(policy)->habits[class];

	stats->insert_probability = fminf((habits->entrants + 1) / (habits->misses + 1), 1);
	stats->removal_probability = habits->evictions / (habits->evictions + habits->looks + 1);
}

static void ancr_reset_class(struct policy *policy, class_id class)
{
	habits_init(&ancr_of(policy)->habits[class]);
}

static int ancr_start(struct policy *policy)
{
	struct ancr *ancr = ancr_of(policy);

	candidates_init(&ancr->candidates);
	for (size_t id = 0; id < POLICY_MAX_CLASSES; id++)
		habits_init(&ancr->habits[id]);
	reuse_init(&ancr->reuse);
	return shadow_init(&ancr->shadow, policy->max_blocks);
}

static void ancr_stop(struct policy *policy)
{
	shadow_destroy(&ancr_of(policy)->shadow);
}

static void ancr_resize(struct policy *policy)
{
	shadow_resize(&ancr_of(policy)->shadow, policy->capacity_blocks);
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
