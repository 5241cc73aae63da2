/* A set-associative table of packed ghosts. Its loops have no branches, so they vectorise. */
#include "policy/algorithms/ancr/shadow.h"

#include "util/rng.h"

#define GHOSTS_PER_BLOCK 4
#define SET_GHOSTS 8
#define READY_SETS_PER_STEP 4

/*
 * Every set is watched within 64 passes, which keeps the ghosts' short clocks from wrapping: they
 * count to 256 passes, and a watch drops those that have reached RECORD_MAX_IDLE.
 */
#define MAX_WATCH_INTERVAL 16
#define MIN_WATCHES_PER_PASS 32

/* In the contest for a place, each use of a ghost makes up for this much idle time. */
#define TICKS_PER_USE 48

/* A mark holds a ghost's uses above the tick of the last one. A mark of 0 is no ghost. */
#define TICK_BITS 10
#define TICK_MASK ((1U << TICK_BITS) - 1)

struct shadow_set {
	uint16_t prints[SET_GHOSTS];
	uint16_t marks[SET_GHOSTS];
};

static uint16_t mark_of(struct record record, uint32_t now_ticks)
{
	return (uint16_t)((uint32_t)record.uses << TICK_BITS |
			  ((now_ticks - record.idle * TICKS_PER_PASS) & TICK_MASK));
}

static uint16_t idle_ticks_of(uint16_t mark, uint32_t now_ticks)
{
	return (uint16_t)((uint16_t)now_ticks - mark) & TICK_MASK;
}

static struct record record_of(uint16_t mark, uint32_t now_ticks)
{
	uint32_t idle = idle_ticks_of(mark, now_ticks) / TICKS_PER_PASS;

	return (struct record){(uint8_t)(mark >> TICK_BITS),
			       (uint8_t)min_u64(idle, RECORD_MAX_IDLE)};
}

static struct shadow_set *set_at(const struct shadow *shadow, uint64_t index)
{
	return &column_items(&shadow->sets, struct shadow_set)[index];
}

/* NULL if it is not in use yet. */
static struct shadow_set *set_of(const struct shadow *shadow, uint64_t hash)
{
	uint64_t index = (hash >> 32) * shadow->set_count >> 32;

	return index < shadow->ready_sets ? set_at(shadow, index) : NULL;
}

static uint32_t sets_for(uint32_t blocks)
{
	return (uint32_t)((uint64_t)blocks * GHOSTS_PER_BLOCK / SET_GHOSTS + 1);
}

int shadow_init(struct shadow *shadow, uint32_t max_blocks)
{
	return column_reserve(&shadow->sets, LANE_OTHER, sizeof(struct shadow_set),
			      sets_for(max_blocks));
}

void shadow_destroy(struct shadow *shadow)
{
	column_release(&shadow->sets);
}

void shadow_resize(struct shadow *shadow, uint32_t capacity_blocks)
{
	if (shadow->set_count == sets_for(capacity_blocks))
		return;
	shadow->set_count = sets_for(capacity_blocks);
	shadow->next_watched = 0;
	shadow->ready_sets = 0;
	shadow->arrival.set = NULL;
	column_trim(&shadow->sets, shadow->set_count);
	column_expect(&shadow->sets, shadow->set_count);
}

static inline unsigned weakest(const struct shadow_set *set, uint32_t now_ticks)
{
	int16_t least = INT16_MAX;

	/* The lowest bits of a rank carry its way, so that one minimum finds both. */
	for (int16_t way = 0; way < SET_GHOSTS; way++) {
		uint16_t mark = set->marks[way];
		int16_t credit = (int16_t)((mark >> TICK_BITS) * TICKS_PER_USE + TICK_MASK);
		int16_t strength = (int16_t)(mark ? credit - idle_ticks_of(mark, now_ticks) : 0);
		int16_t rank = (int16_t)(strength * SET_GHOSTS + way);

		least = rank < least ? rank : least;
	}
	return (unsigned)least % SET_GHOSTS;
}

static inline void settle_arrival(struct shadow *shadow, uint32_t now_ticks)
{
	struct shadow_set *set = shadow->arrival.set;
	unsigned way = weakest(set, now_ticks);

	set->prints[way] = shadow->arrival.print;
	set->marks[way] = shadow->arrival.mark;
	shadow->arrival.set = NULL;
}

void shadow_add(struct shadow *shadow, block_key key, struct record record, uint32_t now_ticks)
{
	uint64_t hash = hash_u64(key);
	struct shadow_set *set = set_of(shadow, hash);

	__builtin_prefetch(set);
	if (shadow->arrival.set)
		settle_arrival(shadow, now_ticks);
	shadow->arrival.set = set;
	shadow->arrival.print = (uint16_t)hash;
	shadow->arrival.mark = mark_of(record, now_ticks);
}

struct record shadow_take(struct shadow *shadow, block_key key, uint32_t now_ticks)
{
	uint64_t hash = hash_u64(key);
	struct shadow_set *set = set_of(shadow, hash);
	uint16_t found = 0;

	if (!set)
		return (struct record){0};
	if (set == shadow->arrival.set)
		settle_arrival(shadow, now_ticks);
	/* A key's ghost is taken before it gets another, so two match only by rare chance. */
	for (int way = 0; way < SET_GHOSTS; way++) {
		uint16_t mark = set->marks[way];
		uint16_t match = set->prints[way] == (uint16_t)hash ? mark : 0;

		set->marks[way] ^= match;
		found |= match;
	}
	return record_of(found, now_ticks);
}

void shadow_set_pace(struct shadow *shadow, uint32_t steps_per_pass)
{
	shadow->watch_interval =
		(uint32_t)min_u64(steps_per_pass / MIN_WATCHES_PER_PASS + 1, MAX_WATCH_INTERVAL);
	shadow->watch_countdown = 1;
	shadow->watch_passes =
		(float)shadow->set_count * (float)shadow->watch_interval / (float)steps_per_pass;
}

static void watch(struct shadow_set *set, struct reuse *reuse, float passes, uint32_t now_ticks)
{
	for (int way = 0; way < SET_GHOSTS; way++) {
		struct record record = record_of(set->marks[way], now_ticks);

		if (!record.uses)
			continue;
		reuse_cell(reuse, record)->watched += passes;
		if (record.idle == RECORD_MAX_IDLE)
			set->marks[way] = 0;
	}
}

void shadow_upkeep(struct shadow *shadow, struct reuse *reuse, uint32_t now_ticks)
{
	uint64_t wanted =
		shadow->ready_sets + (uint64_t)shadow->watch_interval * READY_SETS_PER_STEP;

	while (shadow->ready_sets < min_u64(wanted, shadow->set_count))
		*set_at(shadow, shadow->ready_sets++) = (struct shadow_set){0};
	shadow->watch_countdown = shadow->watch_interval;
	watch(set_at(shadow, shadow->next_watched), reuse, shadow->watch_passes, now_ticks);
	if (++shadow->next_watched == shadow->set_count)
		shadow->next_watched = 0;
}
