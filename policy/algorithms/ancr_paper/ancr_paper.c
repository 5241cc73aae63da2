/*
 * ANCR as published, in section 3 of its paper; docs/ancr.md says how we read the passages that
 * leave room. The one queue is kept as two lists: the protected segment overflows into the top of
 * the probationary one, at whose bottom lies the victim set V.
 */
#include <math.h>

#include "policy/algorithms/ancr_paper/stats.h"
#include "policy/algorithms/types.h"

enum segment {
	PROBATIONARY,
	PROTECTED
};

enum shadow_list {
	NEW_SHADOWS,
	OLD_SHADOWS
};

/* K is a hundredth of the cache. Every miss reads all of V, so in large caches it stops here. */
#define MAX_VICTIM_SET 512

#define INACTIVE_REMOVAL_PROBABILITY 0.5
#define OLD_TEST_PROBABILITY 0.5

/* Of a cached block, and of one in the shadow list. */
struct history {
	uint64_t first_access;
	uint32_t accesses;
	bool second_pass; /* It is new, and has been recycled once without a hit. */
};

struct ancr_paper {
	enum {
		COLD,	   /* Works like SLRU until old blocks fill the protected segment, */
		MEASURING, /* and for one window more. */
		WARM
	} phase;
	uint64_t window_start;
	uint64_t search;
	struct history returning; /* Of the present miss, if it was in the shadow list. */
	struct paper_threshold threshold;
	struct paper_stats stats;
};

struct victim_set {
	slot_id unhit[MAX_VICTIM_SET]; /* Its new blocks with no hits, from the bottom. */
	uint32_t unhit_count;
	slot_id cheapest_old;
	double cheapest_old_cost;
	double dearest_new_cost;
	double inverse_cost_sum; /* Of 1 / Cj, over the classes with new blocks. */
};

static struct ancr_paper *paper_of(const struct policy *policy)
{
	return policy_state(policy, struct ancr_paper);
}

static struct history *history_of(const struct policy *policy, slot_id slot)
{
	return slot_data(policy, slot, struct history);
}

static struct paper_class *class_of(const struct policy *policy, slot_id slot)
{
	return &paper_of(policy)->stats.classes[slot_entry(policy, slot)->class];
}

/* rb = nb / tb */
static double access_rate(const struct policy *policy, const struct history *history)
{
	return history->accesses / (double)(policy->now - history->first_access + 1);
}

/* Cb,j = Lj rb */
static double old_cost(const struct policy *policy, slot_id slot)
{
	return slot_cost(policy, slot) * access_rate(policy, history_of(policy, slot));
}

/* Cj = Lj Rj, which is 0 until Rj is known. */
static double new_cost(const struct policy *policy, slot_id slot)
{
	return slot_cost(policy, slot) * class_of(policy, slot)->unhit_rate;
}

static bool is_unhit(const struct entry *entry)
{
	return !entry->old && !entry->hits;
}

static void protect(struct policy *policy, slot_id slot)
{
	struct ancr_paper *paper = paper_of(policy);
	struct order *order = &policy->order;

	slot_entry(policy, slot)->hits = 0;
	history_of(policy, slot)->second_pass = false;
	slot_set_old(policy, slot, true);
	queue_push(order, PROTECTED, slot);
	/* Two at a time, so that a segment left too long by a resize drains. */
	for (int i = 0; i < 2 && queue_length(order, PROTECTED) > policy->capacity_blocks / 2;
	     i++) {
		queue_push(order, PROBATIONARY, queue_oldest(order, PROTECTED));
		if (paper->phase == COLD) {
			paper->phase = MEASURING;
			paper->window_start = policy->now;
		}
	}
}

/* A block has reached the bottom, to be recycled or removed. */
static void count_passage(struct policy *policy, slot_id slot)
{
	const struct entry *entry = slot_entry(policy, slot);

	if (paper_of(policy)->phase == COLD || entry->old || history_of(policy, slot)->second_pass)
		return;
	class_of(policy, slot)->first_pass_blocks++;
	class_of(policy, slot)->first_pass_hits += entry->hits;
}

static void recycle(struct policy *policy, slot_id slot)
{
	const struct entry *entry = slot_entry(policy, slot);
	struct history *history = history_of(policy, slot);

	count_passage(policy, slot);
	if (entry->hits) {
		protect(policy, slot);
		return;
	}
	history->second_pass = !entry->old;
	queue_push(&policy->order, PROBATIONARY, slot);
}

static void paper_hit(struct policy *policy, slot_id slot, const struct access *access)
{
	struct paper_class *class = &paper_of(policy)->stats.classes[access->class];
	struct entry *entry = slot_entry(policy, slot);
	struct history *history = history_of(policy, slot);

	class->last_access = policy->now;
	if (history->second_pass && !entry->hits) {
		class->second_chance_blocks++;
		class->good_blocks++;
		class->accesses_till_first_hit += policy->now - history->first_access;
	}
	entry->hits = (uint8_t)min_u64(entry->hits + 1, UINT8_MAX);
	history->accesses += history->accesses < UINT32_MAX;
}

/* Section 3.2. A block that is refused stays in the list, with this access counted. */
static bool leaves_shadow(struct policy *policy, slot_id ghost, double cost)
{
	struct ancr_paper *paper = paper_of(policy);
	struct history *history = ghost_data(policy->ghosts, ghost, struct history);
	bool is_new = queue_of(&policy->ghosts->order, ghost) == NEW_SHADOWS;

	history->accesses += history->accesses < UINT32_MAX;
	paper->returning = *history;
	if (!policy_is_full(policy))
		return true;
	if (is_new && history->accesses < 3)
		return false;
	return cost * access_rate(policy, history) > paper->threshold.cost;
}

static bool paper_miss(struct policy *policy, const struct access *access)
{
	struct ancr_paper *paper = paper_of(policy);
	struct paper_class *class = &paper->stats.classes[access->class];
	slot_id ghost = ghost_find(policy->ghosts, access->key);

	class->last_access = policy->now;
	if (paper->phase != COLD && policy->now - paper->window_start >= policy->capacity_blocks) {
		paper_stats_close_window(&paper->stats, policy, paper->window_start);
		paper->window_start = policy->now;
		paper->phase = WARM;
	}
	paper->returning.accesses = 0;
	if (ghost != SLOT_NONE)
		return leaves_shadow(policy, ghost, policy->classes[access->class].cost);
	class->arrivals++;
	return !class->active || !policy_is_full(policy) ||
	       rng_chance(&policy->rng, class->insert_probability);
}

static void paper_insert(struct policy *policy, slot_id slot, const struct access *access)
{
	const struct history *returning = &paper_of(policy)->returning;
	slot_id ghost = ghost_find(policy->ghosts, access->key);

	if (ghost != SLOT_NONE)
		ghost_remove(policy->ghosts, ghost);
	if (returning->accesses) {
		*history_of(policy, slot) = *returning;
		protect(policy, slot);
		return;
	}
	*history_of(policy, slot) = (struct history){.first_access = policy->now, .accesses = 1};
	queue_push(&policy->order, PROBATIONARY, slot);
}

static void note_unhit(struct policy *policy, struct victim_set *set, slot_id slot)
{
	struct paper_class *class = class_of(policy, slot);
	double cost = new_cost(policy, slot);

	set->unhit[set->unhit_count++] = slot;
	if (class->search == paper_of(policy)->search || cost == 0)
		return;
	class->search = paper_of(policy)->search;
	set->inverse_cost_sum += 1 / cost;
	set->dearest_new_cost = fmax(set->dearest_new_cost, cost);
}

/* Read V. Returns a block of a class that has gone quiet, if it meets one, and stops there. */
static slot_id scan_victim_set(struct policy *policy, struct victim_set *set)
{
	uint64_t left = min_u64(max_u64(policy->capacity_blocks / 100, 1), MAX_VICTIM_SET);
	slot_id slot = queue_oldest(&policy->order, PROBATIONARY);

	paper_of(policy)->search++;
	set->unhit_count = 0;
	set->cheapest_old = SLOT_NONE;
	set->cheapest_old_cost = INFINITY;
	set->dearest_new_cost = 0;
	set->inverse_cost_sum = 0;
	for (; slot != SLOT_NONE && left; slot = queue_newer(&policy->order, slot), left--) {
		if (policy->now - class_of(policy, slot)->last_access > policy->capacity_blocks)
			return slot;
		if (is_unhit(slot_entry(policy, slot))) {
			note_unhit(policy, set, slot);
		} else if (old_cost(policy, slot) < set->cheapest_old_cost) {
			set->cheapest_old = slot;
			set->cheapest_old_cost = old_cost(policy, slot);
		}
	}
	return SLOT_NONE;
}

/* Section 3.1: each new block in turn is removed with its class's probability Pj. */
static slot_id choose_new(struct policy *policy, const struct victim_set *set)
{
	slot_id first_cheap = SLOT_NONE;

	for (uint32_t i = 0; i < set->unhit_count; i++) {
		slot_id slot = set->unhit[i];
		struct paper_class *class = class_of(policy, slot);
		double cost = new_cost(policy, slot);

		if (history_of(policy, slot)->second_pass)
			return slot;
		if (cost >= set->cheapest_old_cost)
			continue;
		class->removal_probability = class->active && cost > 0
						     ? fmin(1, 1 / cost / set->inverse_cost_sum)
						     : INACTIVE_REMOVAL_PROBABILITY;
		if (rng_chance(&policy->rng, class->removal_probability))
			return slot;
		if (first_cheap == SLOT_NONE)
			first_cheap = slot;
	}
	return first_cheap;
}

static slot_id choose_warm(struct policy *policy)
{
	struct victim_set set;
	slot_id victim = scan_victim_set(policy, &set);

	if (victim != SLOT_NONE)
		return victim;
	/* Section 3.4. */
	if (paper_of(policy)->stats.costs_differ && set.cheapest_old_cost < set.dearest_new_cost &&
	    rng_chance(&policy->rng, OLD_TEST_PROBABILITY))
		return set.cheapest_old;
	victim = choose_new(policy, &set);
	return victim != SLOT_NONE ? victim : set.cheapest_old;
}

/* The lowest block with no hits, as far as a bounded search finds one. */
static slot_id choose_cold(const struct policy *policy)
{
	slot_id slot = queue_oldest(&policy->order, PROBATIONARY);

	for (int i = 1; i < MAX_VICTIM_SET && slot_entry(policy, slot)->hits; i++) {
		if (queue_newer(&policy->order, slot) == SLOT_NONE)
			break;
		slot = queue_newer(&policy->order, slot);
	}
	return slot;
}

static slot_id paper_victim(struct policy *policy, const struct access *access)
{
	struct order *order = &policy->order;

	(void)access;
	if (!queue_length(order, PROBATIONARY))
		return queue_oldest(order, PROTECTED);

	slot_id victim =
		paper_of(policy)->phase == WARM ? choose_warm(policy) : choose_cold(policy);

	while (queue_oldest(order, PROBATIONARY) != victim)
		recycle(policy, queue_oldest(order, PROBATIONARY));
	return victim;
}

static void paper_evict(struct policy *policy, slot_id slot)
{
	struct ghosts *ghosts = policy->ghosts;
	const struct entry *entry = slot_entry(policy, slot);
	const struct history *history = history_of(policy, slot);
	enum shadow_list list = is_unhit(entry) ? NEW_SHADOWS : OLD_SHADOWS;
	uint64_t room = (uint64_t)policy->capacity_blocks * (list == OLD_SHADOWS ? 1 : 3) / 4;

	count_passage(policy, slot);
	if (list == NEW_SHADOWS && history->second_pass)
		class_of(policy, slot)->second_chance_blocks++;
	if (list == OLD_SHADOWS)
		paper_threshold_add(&paper_of(policy)->threshold, old_cost(policy, slot));
	if (!room || (list == NEW_SHADOWS && history->second_pass))
		return;
	if (queue_length(&ghosts->order, list) >= room)
		ghost_remove(ghosts, queue_oldest(&ghosts->order, list));
	*ghost_data(ghosts, ghost_add(ghosts, list, entry->key), struct history) = *history;
}

static double paper_value(const struct policy *policy, slot_id slot)
{
	return is_unhit(slot_entry(policy, slot)) ? new_cost(policy, slot) : old_cost(policy, slot);
}

static void paper_class_stats(const struct policy *policy, class_id id,
			      struct policy_class_stats *stats)
{
	const struct ancr_paper *paper = paper_of(policy);
	const struct paper_class *class = &paper->stats.classes[id];

	if (paper->phase != WARM)
		return;
	stats->insert_probability = class->active ? class->insert_probability : 1;
	stats->removal_probability = class->removal_probability > 0 ? class->removal_probability
								    : INACTIVE_REMOVAL_PROBABILITY;
}

static void paper_reset_class(struct policy *policy, class_id id)
{
	paper_of(policy)->stats.classes[id] = (struct paper_class){0};
}

const struct policy_ops ancr_paper_ops = {
	.state_bytes = sizeof(struct ancr_paper),
	.slot_bytes = sizeof(struct history),
	.ghost_bytes = sizeof(struct history),
	.ghost_percent = 100,
	.insert = paper_insert,
	.victim = paper_victim,
	.hit = paper_hit,
	.miss = paper_miss,
	.evict = paper_evict,
	.value = paper_value,
	.class_stats = paper_class_stats,
	.reset_class = paper_reset_class,
};
