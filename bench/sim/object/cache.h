/*
 * A simulated cache of objects that differ in size, for the policies that were designed for such
 * objects. It holds an object whole or, under the chunked policies, one stretch of it. Objects are
 * numbered from 0, and a few words are kept about each one that was ever requested.
 */
#pragma once

#include "util/base.h"

struct object_ops;

struct object_policy {
	const char *name;
	const struct object_ops *ops;
};

/* Ends in a zeroed row. */
extern const struct object_policy object_policies[];

/* By name in any letter case, or NULL. */
const struct object_policy *object_policy_find(const char *name);

struct object_config {
	const struct object_policy *policy;
	uint64_t capacity_bytes;
	uint32_t max_objects; /* Until object_cache_make_room() allows more. */
	uint64_t seed;
	double q; /* q-lru's probability of admission, and the least of qi-lru's. */
	uint64_t chunk_bytes;
	/* glru: the p-th request since an object was absent adds step * p^growth chunks. */
	uint32_t step_chunks;
	uint32_t growth;
	uint32_t initial_segments; /* seglru: those that go to its LRU half. At least 1. */
};

/* The papers' settings. The caller adds the policy, the capacity and the number of objects. */
#define OBJECT_DEFAULTS                                                                            \
	((struct object_config){                                                                   \
		.q = 0.1, .chunk_bytes = 4 * KIB, .step_chunks = 1, .initial_segments = 4})

/* A stretch of an object. */
struct span {
	uint64_t start_bytes;
	uint64_t length_bytes;
};

struct object_cache;

/* NULL if memory is short. */
struct object_cache *object_cache_create(const struct object_config *config);
void object_cache_destroy(struct object_cache *cache);

/* Allow so many objects. Returns 0 or -ENOMEM. */
int object_cache_make_room(struct object_cache *cache, uint32_t objects);

/* Request all of an object, whose size is above 0 and never changes. Returns what was cached. */
struct span object_cache_request(struct object_cache *cache, uint32_t id, uint64_t size_bytes);

/* Assert every invariant. Takes time in proportion to the objects; for tests. */
void object_cache_check(const struct object_cache *cache);
