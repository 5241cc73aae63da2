/* What the policies of the object cache are written against. */
#pragma once

#include "bench/sim/object/cache.h"
#include "policy/algorithms/admission.h"
#include "util/list.h"
#include "util/rng.h"

#define MAX_SEGMENTS 64
#define PAGE_OBJECTS 16384

/* Zeroed until its first request. */
struct object {
	struct list link; /* In the cache's queue, while `queued_bytes` is above 0. */
	uint64_t size_bytes;
	uint64_t queued_bytes; /* How much of its beginning the queue holds. */
	uint64_t requested_at;
	union {
		uint64_t requests;	  /* size: ever. glru: since it was absent. */
		double recent_requests;	  /* adaptsize: fading from one tuning to the next. */
		struct segment *segments; /* seglru: its later ones. Allocated when first needed. */
	};
	union {
		uint32_t later_segments;    /* seglru: how many of those are cached. */
		uint64_t missed_then_bytes; /* size: the cache's count at its last request. */
	};
};

struct object_cache {
	struct object_config config;
	struct object **pages; /* Objects are linked, so they cannot move to a larger array. */
	uint32_t page_count;
	uint32_t object_limit; /* Every object seen so far is below this. */
	uint64_t now;	       /* Requests so far, the present one included. */
	struct rng rng;
	struct list queue; /* Least recently used first. */
	uint64_t queued_bytes;

	union {
		uint64_t missed_bytes; /* size */
		double greatest_speed; /* qi-lru: the most bytes per second of disk time so far. */
		struct {
			double scale_bytes; /* 0 until it is first tuned. */
			uint64_t tuned_at;
		} adaptsize;
		struct {
			/* For each segment number, least recently used first. */
			struct list lists[MAX_SEGMENTS];
			uint64_t bytes;
		} later;
	};
};

/* Only request() is required. `requested_at` is still that of the object's previous request. */
struct object_ops {
	struct span (*request)(struct object_cache *cache, struct object *object);
	void (*start)(struct object_cache *cache);
	void (*stop)(struct object_cache *cache);
};

extern const struct object_ops object_lru_ops, object_q_lru_ops, object_qi_lru_ops, object_size_ops,
	object_adaptsize_ops, object_glru_ops, object_seglru_ops;

static inline struct object *object_at(const struct object_cache *cache, uint32_t id)
{
	return &cache->pages[id / PAGE_OBJECTS][id % PAGE_OBJECTS];
}

/* Make the queue hold `bytes` of an object, as its most recent. 0 removes it. Evicts nothing. */
void object_enqueue(struct object_cache *cache, struct object *object, uint64_t bytes);

/* Remove the least recently used objects until the queue fits. */
void object_evict_to(struct object_cache *cache, uint64_t capacity_bytes);
