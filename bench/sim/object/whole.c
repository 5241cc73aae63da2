/* The policies that cache whole objects. All evict as LRU does, and differ in what they admit. */
#include "bench/sim/object/algorithm.h"

/*
 * SIZE wants a large object's previous request within the last hour. There is no clock here, but
 * in an hour of either of the paper's traces the misses come to about this many times the cache.
 */
#define SIZE_WINDOW_CACHES 50

#define ADAPTSIZE_PERIOD_REQUESTS 50000
#define ADAPTSIZE_MEMORY 0.7 /* What is left of a request after one period. */
#define ADAPTSIZE_FORGET_BELOW 0.1

static struct span serve(struct object_cache *cache, struct object *object, bool admit)
{
	struct span found = {.length_bytes = object->queued_bytes};

	if (found.length_bytes || (admit && object->size_bytes <= cache->config.capacity_bytes)) {
		object_enqueue(cache, object, object->size_bytes);
		object_evict_to(cache, cache->config.capacity_bytes);
	}
	return found;
}

static struct span lru_request(struct object_cache *cache, struct object *object)
{
	return serve(cache, object, true);
}

static struct span q_lru_request(struct object_cache *cache, struct object *object)
{
	return serve(cache, object, rng_chance(&cache->rng, cache->config.q));
}

static struct span qi_lru_request(struct object_cache *cache, struct object *object)
{
	if (object->queued_bytes)
		return serve(cache, object, true);

	double speed = (double)object->size_bytes / disk_service_s((double)object->size_bytes);

	cache->greatest_speed = fmax(cache->greatest_speed, speed);

	double probability = qi_lru_probability(speed, cache->greatest_speed, cache->config.q);

	return serve(cache, object, rng_chance(&cache->rng, probability));
}

static struct span size_request(struct object_cache *cache, struct object *object)
{
	uint64_t missed_since_bytes = cache->missed_bytes - object->missed_then_bytes;
	bool popular = ++object->requests >= SIZE_LARGE_REQUESTS &&
		       missed_since_bytes / SIZE_WINDOW_CACHES <= cache->config.capacity_bytes;

	object->missed_then_bytes = cache->missed_bytes;
	if (!object->queued_bytes)
		cache->missed_bytes += object->size_bytes;
	return serve(cache, object, object->size_bytes < SIZE_SMALL_BYTES || popular);
}

static void adaptsize_retune(struct object_cache *cache)
{
	struct adaptsize_histogram histogram = {0};

	for (uint32_t id = 0; id < cache->object_limit; id++) {
		struct object *object = object_at(cache, id);

		if (object->recent_requests < ADAPTSIZE_FORGET_BELOW)
			continue;
		adaptsize_count(&histogram, object->size_bytes, object->recent_requests);
		object->recent_requests *= ADAPTSIZE_MEMORY;
	}
	cache->adaptsize.scale_bytes =
		adaptsize_tune(&histogram, (double)cache->config.capacity_bytes);
	cache->adaptsize.tuned_at = cache->now;
}

static struct span adaptsize_request(struct object_cache *cache, struct object *object)
{
	/* Tuning visits every object, so with many of them it comes less often. */
	uint64_t period = max_u64(ADAPTSIZE_PERIOD_REQUESTS, cache->object_limit / 8);

	object->recent_requests++;
	if (cache->now - cache->adaptsize.tuned_at >= period)
		adaptsize_retune(cache);
	if (object->queued_bytes || !cache->adaptsize.scale_bytes)
		return serve(cache, object, true);

	double probability =
		adaptsize_probability((double)object->size_bytes, cache->adaptsize.scale_bytes);

	return serve(cache, object, rng_chance(&cache->rng, probability));
}

const struct object_ops object_lru_ops = {.request = lru_request};
const struct object_ops object_q_lru_ops = {.request = q_lru_request};
const struct object_ops object_qi_lru_ops = {.request = qi_lru_request};
const struct object_ops object_size_ops = {.request = size_request};
const struct object_ops object_adaptsize_ops = {.request = adaptsize_request};
