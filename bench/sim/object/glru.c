/*
 * gLRU and gLRU(d) (Friedlander and Aggarwal): a request lengthens the cached beginning of its
 * object by a few chunks, which the least recently used object gives up from its end.
 */
#include "bench/sim/object/algorithm.h"

static void trim_to_fit(struct object_cache *cache)
{
	const struct object_config *config = &cache->config;

	while (cache->queued_bytes > config->capacity_bytes) {
		struct object *oldest = list_first(&cache->queue, struct object, link);
		uint64_t excess = cache->queued_bytes - config->capacity_bytes;
		uint64_t kept = oldest->queued_bytes - min_u64(excess, oldest->queued_bytes);

		kept -= kept % config->chunk_bytes;
		cache->queued_bytes -= oldest->queued_bytes - kept;
		oldest->queued_bytes = kept;
		if (!kept)
			list_remove(&oldest->link);
	}
}

static struct span glru_request(struct object_cache *cache, struct object *object)
{
	const struct object_config *config = &cache->config;
	struct span found = {.length_bytes = object->queued_bytes};
	double more_bytes = (double)config->chunk_bytes * config->step_chunks;

	object->requests = found.length_bytes ? object->requests + 1 : 1;
	for (uint32_t i = 0; i < config->growth; i++)
		more_bytes *= (double)object->requests;

	double absent_bytes = (double)(object->size_bytes - found.length_bytes);

	object_enqueue(cache, object,
		       found.length_bytes + (uint64_t)fmin(more_bytes, absent_bytes));
	trim_to_fit(cache);
	return found;
}

const struct object_ops object_glru_ops = {.request = glru_request};
