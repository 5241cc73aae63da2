/*
 * A hash table from keys to small numbers, which it hands out lowest first. It grows and shrinks
 * a bucket at a time (linear hashing: Litwin, VLDB 1980), so no call ever rehashes the whole.
 */
#pragma once

#include "policy/column.h"
#include "policy/policy.h"
#include "util/rng.h"

/* All that a lookup and a hit touch, in a quarter of a processor cache line. */
struct entry {
	block_key key; /* KEY_NONE if the number is free. */
	slot_id chain;
	class_id class;
	uint8_t place : 5; /* Its queue, or the heap: see order.h. */
	bool linked : 1;   /* Linked in there: neither parked nor yet to be placed. */
	bool held : 1;
	bool old : 1;
	uint8_t hits; /* The algorithm's to use. */
};

#define HOLE_LEVELS 6 /* 64^6 bits cover every 32-bit number. */

struct directory {
	struct column entries;
	struct column buckets; /* Each holds the first number of its chain. */
	uint32_t bucket_count;
	uint32_t bucket_mask; /* The least 2^n - 1 that covers every bucket. */
	uint32_t count;
	slot_id limit; /* Numbers from here on are free, and their entries undefined. */

	/* A bit for each free number below the limit; above those, a bit for each nonzero word. */
	struct column holes;
	uint32_t level_start[HOLE_LEVELS];
};

/* Returns 0 or -ENOMEM. Either way the caller destroys it; `directory` starts zeroed. */
int directory_init(struct directory *directory, uint32_t max_count);
void directory_destroy(struct directory *directory);

/* Advice on how many keys there will be. */
void directory_expect(struct directory *directory, uint32_t count);

/* Add a key that is absent. The rest of its entry is zero. */
slot_id directory_add(struct directory *directory, block_key key);
void directory_remove(struct directory *directory, slot_id id);

/* Give an entry the lowest free number, which must be below its own. Returns that number. */
slot_id directory_renumber(struct directory *directory, slot_id id);

/* Lower the limit by one. The number just below it must be free. */
void directory_retreat(struct directory *directory);

/* Give back the RAM of the numbers from `limit` on. Below its own limit, that ends its use. */
void directory_trim(struct directory *directory, slot_id limit);

void directory_check(const struct directory *directory);

static inline struct entry *directory_entry(const struct directory *directory, slot_id id)
{
	return &column_items(&directory->entries, struct entry)[id];
}

static inline slot_id *directory_bucket(const struct directory *directory, block_key key)
{
	uint32_t index = (uint32_t)hash_u64(key) & directory->bucket_mask;
	/* Without a branch, which would be unpredictable. */
	uint32_t unsplit = index >= directory->bucket_count;

	index &= directory->bucket_mask >> unsplit;
	return &column_items(&directory->buckets, slot_id)[index];
}

static inline slot_id directory_find(const struct directory *directory, block_key key)
{
	slot_id id = *directory_bucket(directory, key);

	while (id != SLOT_NONE && directory_entry(directory, id)->key != key)
		id = directory_entry(directory, id)->chain;
	return id;
}
