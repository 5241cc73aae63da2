/*
 * segLRU, as the gLRU paper describes the scheme of Wu, Yu and Wolf. Half of the cache is an LRU
 * queue of the objects' initial segments. In the other half a later segment displaces only ones of
 * less value. An object's segments share their age, so its last one is always the first to go, and
 * those cached form one stretch.
 */
#include "bench/sim/object/algorithm.h"

#include <stdlib.h>

struct segment {
	struct list link;
	struct object *object;
};

/* Where segment `number` starts, or the object's end if it has no such segment. */
static uint64_t start_of(const struct object_cache *cache, const struct object *object,
			 unsigned number)
{
	return min_u64(seglru_chunks_through(number - 1) * cache->config.chunk_bytes,
		       object->size_bytes);
}

static uint64_t length_of(const struct object_cache *cache, const struct object *object,
			  unsigned number)
{
	return start_of(cache, object, number + 1) - start_of(cache, object, number);
}

/* Evict the least valuable later segment, if it is worth less than `value`. */
static bool evict_below(struct object_cache *cache, double value)
{
	struct segment *victim = NULL;
	unsigned victim_number = 0;

	for (unsigned number = cache->config.initial_segments; number < MAX_SEGMENTS; number++) {
		if (list_empty(&cache->later.lists[number]))
			break; /* No object has a segment without the ones before it. */

		struct segment *oldest =
			list_first(&cache->later.lists[number], struct segment, link);
		double its_value = seglru_value(number, cache->now - oldest->object->requested_at);

		if (its_value < value) {
			value = its_value;
			victim = oldest;
			victim_number = number;
		}
	}
	if (!victim)
		return false;
	list_remove(&victim->link);
	victim->object->later_segments--;
	cache->later.bytes -= length_of(cache, victim->object, victim_number);
	return true;
}

/* `age` is the time between the object's last two requests. */
static bool admit_next(struct object_cache *cache, struct object *object, uint64_t age)
{
	unsigned number = cache->config.initial_segments + object->later_segments;
	uint64_t bytes = length_of(cache, object, number);
	uint64_t capacity_bytes = cache->config.capacity_bytes / 2;

	if (!bytes || bytes > capacity_bytes)
		return false;
	if (!object->segments) {
		unsigned last =
			seglru_segment((object->size_bytes - 1) / cache->config.chunk_bytes);

		/* Without memory for its segments an object is merely not cached. */
		object->segments = calloc(last - number + 1, sizeof(*object->segments));
		if (!object->segments)
			return false;
	}
	while (cache->later.bytes + bytes > capacity_bytes)
		if (!evict_below(cache, seglru_value(number, age)))
			return false;

	struct segment *segment = &object->segments[object->later_segments++];

	segment->object = object;
	list_append(&cache->later.lists[number], &segment->link);
	cache->later.bytes += bytes;
	return true;
}

static void refresh_later(struct object_cache *cache, struct object *object)
{
	object->requested_at = cache->now;
	for (unsigned i = 0; i < object->later_segments; i++) {
		list_remove(&object->segments[i].link);
		list_append(&cache->later.lists[cache->config.initial_segments + i],
			    &object->segments[i].link);
	}
}

static struct span seglru_request(struct object_cache *cache, struct object *object)
{
	unsigned first_later = cache->config.initial_segments;
	uint64_t initial_bytes = start_of(cache, object, first_later);
	uint64_t start = initial_bytes - object->queued_bytes;
	uint64_t end = start_of(cache, object, first_later + object->later_segments);
	uint64_t previous_request = object->requested_at;

	if (initial_bytes <= cache->config.capacity_bytes / 2) {
		object_enqueue(cache, object, initial_bytes);
		object_evict_to(cache, cache->config.capacity_bytes / 2);
	}
	refresh_later(cache, object);
	/* At its first request an object has no age, and so its later segments have no value. */
	while (previous_request && admit_next(cache, object, cache->now - previous_request))
		continue;
	return (struct span){.start_bytes = start, .length_bytes = end - start};
}

static void seglru_start(struct object_cache *cache)
{
	assert(cache->config.initial_segments >= 1);
	for (unsigned number = 0; number < MAX_SEGMENTS; number++)
		list_init(&cache->later.lists[number]);
}

static void seglru_stop(struct object_cache *cache)
{
	for (uint32_t id = 0; id < cache->object_limit; id++)
		free(object_at(cache, id)->segments);
}

const struct object_ops object_seglru_ops = {
	.request = seglru_request,
	.start = seglru_start,
	.stop = seglru_stop,
};
