/*
 * How much to read around a miss. A disk is paid by the seek, so the aligned neighbourhood of a
 * miss costs little more than the miss alone, and may save later ones. It also takes RAM, as
 * optional blocks (policy.h).
 *
 * Every size of neighbourhood, with each of a few shares of the RAM, is tried on paper against the
 * misses as they come. Each container uses the pair that would have waited least lately, which may
 * be none.
 */
#pragma once

#include "policy/policy.h"
#include "policy/read_cost.h"
#include "util/units.h"

#define FETCH_AROUND_MAX_BYTES MIB
#define AROUND_SIZES 8 /* 2, 4 and so on to 256 blocks. */
#define AROUND_SHARES 3
#define AROUND_MAX_SHARE 0.25F /* Of a full cache. */

/* What a container's misses would have cost. A zeroed struct knows nothing. */
struct around_ledger {
	float plain_ns;
	float trial_ns[AROUND_SIZES][AROUND_SHARES];
	struct recent_reads recent;
};

/* A read's blocks from the first to the last that are not cached, or only as optional ones. */
struct around_miss {
	struct around_ledger *ledger;
	uint64_t setting_bytes; /* A power of two, 0 for off, or SIZE_AUTO. */
	const struct read_cost *cost;
	uint32_t room_blocks; /* The cache's capacity, or what is left of the container's limit. */
	uint32_t container;
	uint64_t first_block, end_block;
};

/* The setting, as people type it. Returns 0 or -EINVAL. */
int fetch_around_parse(const char *text, uint64_t *setting_bytes, struct error *error);

/* One for each cache, whose limit on optional blocks it sets. NULL if memory is short. */
struct fetch_around *fetch_around_create(struct policy *policy, uint32_t block_bytes);
void fetch_around_destroy(struct fetch_around *around);

/* Widen the miss to what should be read for it. */
void fetch_around_widen(const struct fetch_around *around, struct around_miss *miss);

/* Learn from a miss, once the read that had it has been served. */
void fetch_around_learn(struct fetch_around *around, const struct around_miss *miss);
