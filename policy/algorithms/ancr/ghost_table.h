/*
 * The records of evicted blocks, in four bytes each. A key hashes to one small set and is known
 * there by a fingerprint, so about one absent key in 8000 is mistaken for another. That costs a
 * wrong guess about a block's future, never wrong data.
 */
#pragma once

#include "policy/algorithms/ancr/reuse.h"
#include "policy/column.h"
#include "policy/policy.h"

/* A ghost's age is counted in ticks, since it may be made at any point of a pass. */
#define TICKS_PER_PASS 4

struct ghost_set;

struct ghost_table {
	struct column sets;
	uint32_t set_count;
	/*
	 * Sets come into use a few at each step, from the first. Keys scatter, so a whole table at
	 * once would have the kernel supply all of its pages within a few accesses.
	 */
	uint32_t ready_sets;

	/* The latest ghost waits here while its set is loaded into the processor's cache. */
	struct {
		struct ghost_set *set; /* NULL: none is waiting. */
		uint16_t fingerprint, packed;
	} pending;

	/* Every `sample_interval` steps, one set's ghosts count as observed for `sample_passes`. */
	uint32_t sample_interval;
	uint32_t sample_countdown;
	uint32_t next_sampled;
	float sample_passes;
};

/* Returns 0 or -ENOMEM. Either way the caller destroys it. */
int ghost_table_init(struct ghost_table *table, uint32_t max_blocks);
void ghost_table_destroy(struct ghost_table *table);

/* Size the table for a cache of this capacity. A change of size forgets every ghost. */
void ghost_table_resize(struct ghost_table *table, uint32_t capacity_blocks);

/* Add a ghost. It replaces the one in its set that has been idle longest, allowing for uses. */
void ghost_table_add(struct ghost_table *table, block_key key, struct record record,
		     uint32_t now_ticks);

/* Find a key's ghost and forget it. If there is none, the record has no uses. */
struct record ghost_table_take(struct ghost_table *table, block_key key, uint32_t now_ticks);

/* Say how many calls of ghost_table_step() make a pass. Due after each resize. */
void ghost_table_set_pace(struct ghost_table *table, uint32_t steps_per_pass);

void ghost_table_upkeep(struct ghost_table *table, struct reuse *reuse, uint32_t now_ticks);

/* Every so many steps: bring more sets into use, and tell `reuse` how long ghosts have idled. */
static inline void ghost_table_step(struct ghost_table *table, struct reuse *reuse,
				    uint32_t now_ticks)
{
	if (!--table->sample_countdown)
		ghost_table_upkeep(table, reuse, now_ticks);
}
