/* A set-associative table of packed ghosts. Its loops have no branches, so they vectorise. */
#include "policy/algorithms/ancr/ghost_table.h"

#include "util/rng.h"

#define GHOSTS_PER_BLOCK 4
#define SET_GHOSTS 8
#define READY_SETS_PER_STEP 4

/*
 * Every set is sampled within 64 passes, so the ghosts' timestamps cannot wrap: they count to 256
 * passes, and sampling drops the ghosts that have reached RECORD_MAX_IDLE.
 */
#define MAX_SAMPLE_INTERVAL 16
#define MIN_SAMPLES_PER_PASS 32

/* When a ghost is chosen for replacement, each of its uses offsets this much idle time. */
#define TICKS_PER_USE 48

/* A packed record has the uses in its high bits, and the tick of the last below. 0: no ghost. */
#define TICK_BITS 10
#define TICK_MASK ((1U << TICK_BITS) - 1)

struct ghost_set {
	uint16_t fingerprints[SET_GHOSTS];
	uint16_t records[SET_GHOSTS];
};

static uint16_t pack_record(struct record record, uint32_t now_ticks)
{
	return (uint16_t)((uint32_t)record.uses << TICK_BITS |
			  ((now_ticks - record.idle * TICKS_PER_PASS) & TICK_MASK));
}

static uint16_t idle_ticks_of(uint16_t packed, uint32_t now_ticks)
{
	return (uint16_t)((uint16_t)now_ticks - packed) & TICK_MASK;
}

static struct record record_of(uint16_t packed, uint32_t now_ticks)
{
	uint32_t idle = idle_ticks_of(packed, now_ticks) / TICKS_PER_PASS;

	return (struct record){(uint8_t)(packed >> TICK_BITS),
			       (uint8_t)min_u64(idle, RECORD_MAX_IDLE)};
}

static struct ghost_set *set_at(const struct ghost_table *table, uint64_t index)
{
	return &column_items(&table->sets, struct ghost_set)[index];
}

/* NULL if it is not in use yet. */
static struct ghost_set *set_of(const struct ghost_table *table, uint64_t hash)
{
	uint64_t index = (hash >> 32) * table->set_count >> 32;

	return index < table->ready_sets ? set_at(table, index) : NULL;
}

static uint32_t sets_for(uint32_t blocks)
{
	return (uint32_t)((uint64_t)blocks * GHOSTS_PER_BLOCK / SET_GHOSTS + 1);
}

int ghost_table_init(struct ghost_table *table, uint32_t max_blocks)
{
	return column_reserve(&table->sets, LANE_OTHER, sizeof(struct ghost_set),
			      sets_for(max_blocks));
}

void ghost_table_destroy(struct ghost_table *table)
{
	column_release(&table->sets);
}

void ghost_table_resize(struct ghost_table *table, uint32_t capacity_blocks)
{
	if (table->set_count == sets_for(capacity_blocks))
		return;
	table->set_count = sets_for(capacity_blocks);
	table->next_sampled = 0;
	table->ready_sets = 0;
	table->pending.set = NULL;
	column_trim(&table->sets, table->set_count);
	column_expect(&table->sets, table->set_count);
}

static inline unsigned weakest(const struct ghost_set *set, uint32_t now_ticks)
{
	int16_t least = INT16_MAX;

	/* The lowest bits of a rank carry its way, so that one minimum finds both. */
	for (int16_t way = 0; way < SET_GHOSTS; way++) {
		uint16_t packed = set->records[way];
		int16_t credit = (int16_t)((packed >> TICK_BITS) * TICKS_PER_USE + TICK_MASK);
		int16_t strength =
			(int16_t)(packed ? credit - idle_ticks_of(packed, now_ticks) : 0);
		int16_t rank = (int16_t)(strength * SET_GHOSTS + way);

		least = rank < least ? rank : least;
	}
	return (unsigned)least % SET_GHOSTS;
}

static inline void store_pending(struct ghost_table *table, uint32_t now_ticks)
{
	struct ghost_set *set = table->pending.set;
	unsigned way = weakest(set, now_ticks);

	set->fingerprints[way] = table->pending.fingerprint;
	set->records[way] = table->pending.packed;
	table->pending.set = NULL;
}

void ghost_table_add(struct ghost_table *table, block_key key, struct record record,
		     uint32_t now_ticks)
{
	uint64_t hash = hash_u64(key);
	struct ghost_set *set = set_of(table, hash);

	__builtin_prefetch(set);
	if (table->pending.set)
		store_pending(table, now_ticks);
	table->pending.set = set;
	table->pending.fingerprint = (uint16_t)hash;
	table->pending.packed = pack_record(record, now_ticks);
}

struct record ghost_table_take(struct ghost_table *table, block_key key, uint32_t now_ticks)
{
	uint64_t hash = hash_u64(key);
	struct ghost_set *set = set_of(table, hash);
	uint16_t found = 0;

	if (!set)
		return (struct record){0};
	if (set == table->pending.set)
		store_pending(table, now_ticks);
	/* A key's ghost is taken before it gets another, so two match only by rare chance. */
	for (int way = 0; way < SET_GHOSTS; way++) {
		uint16_t packed = set->records[way];
		uint16_t match = set->fingerprints[way] == (uint16_t)hash ? packed : 0;

		set->records[way] ^= match;
		found |= match;
	}
	return record_of(found, now_ticks);
}

void ghost_table_set_pace(struct ghost_table *table, uint32_t steps_per_pass)
{
	table->sample_interval =
		(uint32_t)min_u64(steps_per_pass / MIN_SAMPLES_PER_PASS + 1, MAX_SAMPLE_INTERVAL);
	table->sample_countdown = 1;
	table->sample_passes =
		(float)table->set_count * (float)table->sample_interval / (float)steps_per_pass;
}

static void sample_set(struct ghost_set *set, struct reuse *reuse, float passes, uint32_t now_ticks)
{
	for (int way = 0; way < SET_GHOSTS; way++) {
		struct record record = record_of(set->records[way], now_ticks);

		if (!record.uses)
			continue;
		reuse_cell(reuse, record)->observed += passes;
		if (record.idle == RECORD_MAX_IDLE)
			set->records[way] = 0;
	}
}

void ghost_table_upkeep(struct ghost_table *table, struct reuse *reuse, uint32_t now_ticks)
{
	uint64_t wanted =
		table->ready_sets + (uint64_t)table->sample_interval * READY_SETS_PER_STEP;

	while (table->ready_sets < min_u64(wanted, table->set_count))
		*set_at(table, table->ready_sets++) = (struct ghost_set){0};
	table->sample_countdown = table->sample_interval;
	sample_set(set_at(table, table->next_sampled), reuse, table->sample_passes, now_ticks);
	if (++table->next_sampled == table->set_count)
		table->next_sampled = 0;
}
