/* The table of object policies, and the objects and the LRU queue that they share. */
#include "bench/sim/object/algorithm.h"

#include <errno.h>
#include <stdlib.h>
#include <strings.h>

const struct object_policy object_policies[] = {
	{"lru", &object_lru_ops},
	{"q-lru", &object_q_lru_ops},
	{"qi-lru", &object_qi_lru_ops},
	{"size", &object_size_ops},
	{"adaptsize", &object_adaptsize_ops},
	{"glru", &object_glru_ops},
	{"seglru", &object_seglru_ops},
	{0},
};

const struct object_policy *object_policy_find(const char *name)
{
	for (const struct object_policy *policy = object_policies; policy->name; policy++)
		if (!strcasecmp(policy->name, name))
			return policy;
	return NULL;
}

int object_cache_make_room(struct object_cache *cache, uint32_t objects)
{
	for (; (uint64_t)cache->page_count * PAGE_OBJECTS < objects; cache->page_count++) {
		struct object **pages =
			reallocarray(cache->pages, cache->page_count + 1, sizeof(struct object *));

		if (!pages)
			return -ENOMEM;
		cache->pages = pages;
		pages[cache->page_count] = calloc(PAGE_OBJECTS, sizeof(struct object));
		if (!pages[cache->page_count])
			return -ENOMEM;
	}
	return 0;
}

struct object_cache *object_cache_create(const struct object_config *config)
{
	struct object_cache *cache = calloc(1, sizeof(*cache));

	if (!cache)
		return NULL;
	cache->config = *config;
	/* Hashed, so that traffic drawn from the same seed does not get the same numbers. */
	cache->rng.state = hash_u64(~config->seed);
	list_init(&cache->queue);
	if (config->policy->ops->start)
		config->policy->ops->start(cache);
	if (!object_cache_make_room(cache, config->max_objects))
		return cache;
	object_cache_destroy(cache);
	return NULL;
}

void object_cache_destroy(struct object_cache *cache)
{
	if (!cache)
		return;
	if (cache->config.policy->ops->stop)
		cache->config.policy->ops->stop(cache);
	while (cache->page_count)
		free(cache->pages[--cache->page_count]);
	free(cache->pages);
	free(cache);
}

struct span object_cache_request(struct object_cache *cache, uint32_t id, uint64_t size_bytes)
{
	assert(id / PAGE_OBJECTS < cache->page_count && size_bytes);

	struct object *object = object_at(cache, id);

	if (id >= cache->object_limit)
		cache->object_limit = id + 1;
	object->size_bytes = size_bytes;
	cache->now++;

	struct span found = cache->config.policy->ops->request(cache, object);

	object->requested_at = cache->now;
	return found;
}

void object_enqueue(struct object_cache *cache, struct object *object, uint64_t bytes)
{
	cache->queued_bytes += bytes - object->queued_bytes;
	object->queued_bytes = bytes;
	list_remove(&object->link);
	if (bytes)
		list_append(&cache->queue, &object->link);
}

void object_evict_to(struct object_cache *cache, uint64_t capacity_bytes)
{
	while (cache->queued_bytes > capacity_bytes)
		object_enqueue(cache, list_first(&cache->queue, struct object, link), 0);
}

void object_cache_check(const struct object_cache *cache)
{
	uint64_t bytes = 0;

	for (uint32_t id = 0; id < cache->object_limit; id++) {
		const struct object *object = object_at(cache, id);

		assert(object->queued_bytes <= object->size_bytes);
		assert(list_linked(&object->link) == (object->queued_bytes > 0));
		bytes += object->queued_bytes;
	}
	assert(bytes == cache->queued_bytes);
	if (cache->config.policy->ops == &object_seglru_ops)
		bytes += cache->later.bytes;
	assert(bytes <= cache->config.capacity_bytes);
}
