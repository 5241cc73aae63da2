/*
 * The records of evicted blocks, in four bytes each. A key hashes to one small set and is known
 * there by a fingerprint, so about one absent key in 8000 is mistaken for another. That costs a
 * wrong guess about a block's future, never wrong data.
 */
#pragma once

#include "policy/algorithms/ancr/reuse.h"
#include "policy/column.h"
#include "policy/policy.h"

/* Ghosts tell time in ticks, since they come and go anywhere within a pass. */
#define TICKS_PER_PASS 4

struct shadow_set;

struct shadow {
	struct column sets;
	uint32_t set_count;
	/*
	 * Sets come into use a few at each step, from the first. Keys scatter, so a whole table at
	 * once would have the kernel supply all of its pages within a few accesses.
	 */
	uint32_t ready_sets;

	/* The latest ghost waits here while its set is loaded into the processor's cache. */
	struct {
		struct shadow_set *set; /* NULL: none is waiting. */
		uint16_t print, mark;
	} arrival;

	/* Every `watch_interval` steps, one set's ghosts count as watched for `watch_passes`. */
	uint32_t watch_interval;
	uint32_t watch_countdown;
	uint32_t next_watched;
	float watch_passes;
};

/* Returns 0 or -ENOMEM. Either way the caller destroys it. */
int shadow_init(struct shadow *shadow, uint32_t max_blocks);
void shadow_destroy(struct shadow *shadow);

/* Suit a cache of this capacity. A change of size forgets every ghost. */
void shadow_resize(struct shadow *shadow, uint32_t capacity_blocks);

/* Remember a block in place of the ghost of its set that is longest idle for its uses. */
void shadow_add(struct shadow *shadow, block_key key, struct record record, uint32_t now_ticks);

/* Find a key's ghost and forget it. If there is none, the record has no uses. */
struct record shadow_take(struct shadow *shadow, block_key key, uint32_t now_ticks);

/* Say how many calls of shadow_step() make a pass. Due after each resize. */
void shadow_set_pace(struct shadow *shadow, uint32_t steps_per_pass);

void shadow_upkeep(struct shadow *shadow, struct reuse *reuse, uint32_t now_ticks);

/* A little upkeep now and then, which includes telling `reuse` how long ghosts have waited. */
static inline void shadow_step(struct shadow *shadow, struct reuse *reuse, uint32_t now_ticks)
{
	if (!--shadow->watch_countdown)
		shadow_upkeep(shadow, reuse, now_ticks);
}
