/* A container's life in the cache: its creation, its settings, a change of map, and its end. */
#include "daemon/cache/container.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/cache/classes.h"
#include "daemon/cache/limit.h"
#include "daemon/cache/prefetch/streams.h"
#include "daemon/cache/slots.h"
#include "daemon/cache/writeback/cleaner.h"
#include "daemon/cache/zero_copy.h"

const struct mode_traits cache_modes[MODE_COUNT] = {
	[MODE_WRITETHROUGH] = {"writethrough", .admits_reads = true, .admits_writes = true},
	[MODE_WRITEBACK] = {"writeback", .admits_reads = true, .admits_writes = true,
			    .defers_writes = true},
	[MODE_WRITEAROUND] = {"writearound", .admits_reads = true},
	[MODE_PASSTHROUGH] = {"passthrough", .admits_reads = false},
};

static void container_free(struct container *container)
{
	cleaner_destroy(container->cleaner);
	classes_free(container);
	limit_destroy(container);
	task_cancel(&container->join_misses);
	map_clear(&container->map);
	free(container->streams);
	free(container);
}

static void purge_all(struct container *container, bool dirty_too,
		      void (*done)(struct purge *purge))
{
	read_ahead_forget(container, 0, BLOCK_NONE);
	container->purge.container = container;
	container->purge.end_block = BLOCK_NONE;
	container->purge.dirty_too = dirty_too;
	container->purge.done = done;
	purge_start(&container->purge);
}

static void trust_again(struct purge *purge)
{
	purge->container->distrusted = false;
}

void container_distrust(struct container *container)
{
	container->distrusted = true;
	container->epoch++;
	if (!container->purge.dirty_too) /* Else it is being emptied for good. */
		purge_all(container, false, trust_again);
}

static void emptied(struct purge *purge)
{
	struct container *container = purge->container;

	assert(!container->cached_blocks);
	container->cache->by_id[container->id] = NULL;
	loop_defer(container->cache->loop, container->destroyed);
	container_free(container);
}

static void tear_down(struct task *task)
{
	struct container *container = container_of(task, struct container, teardown);

	if (!container->activities)
		purge_all(container, true, emptied);
}

void container_destroy(struct container *container, struct task *destroyed)
{
	struct cache *cache = container->cache;

	assert(!container->move);
	list_remove(&container->link);
	cache->writeback_containers -= cache_modes[container->settings.mode].defers_writes;
	container->destroyed = destroyed;
	container->teardown.run = tear_down;
	loop_defer(cache->loop, &container->teardown);
	cache_announce_change(cache);
}

static int container_init(struct container *container, const struct map *map, struct error *error)
{
	struct cache *cache = container->cache;

	while (container->id < KEY_MAX_CONTAINERS && cache->by_id[container->id])
		container->id++;
	if (container->id == KEY_MAX_CONTAINERS)
		return error_set(error, -E2BIG, "there are more than %d containers",
				 KEY_MAX_CONTAINERS);
	lock_table_init(&container->locks, cache->loop);
	lock_table_init(&container->turns, cache->loop);
	list_init(&container->throttled);
	fetches_init(container);
	container->cleaner = cleaner_create(container);
	container->streams = calloc(1, sizeof(*container->streams));
	if (!container->cleaner || !container->streams || limit_init(container))
		return error_set(error, -ENOMEM, "out of memory");
	return container_prepare_remap(container, map, error);
}

int container_create(struct cache *cache, const char *name, struct map *map,
		     const struct container_settings *settings, struct container **container,
		     struct error *error)
{
	struct container *created = calloc(1, sizeof(*created));

	if (!created)
		return error_set(error, -ENOMEM, "out of memory");
	created->cache = cache;
	created->settings = *settings;
	snprintf(created->name, sizeof(created->name), "%s", name);

	int err = container_init(created, map, error);

	if (err) {
		container_free(created);
		return err;
	}
	cache->by_id[created->id] = created;
	cache->writeback_containers += cache_modes[settings->mode].defers_writes;
	list_append(&cache->containers, &created->link);
	container_remap(created, map);
	*container = created;
	return 0;
}

void container_configure(struct container *container, const struct container_settings *settings)
{
	struct cache *cache = container->cache;

	cache->writeback_containers -= cache_modes[container->settings.mode].defers_writes;
	cache->writeback_containers += cache_modes[settings->mode].defers_writes;
	container->settings = *settings;
	if (!cache_modes[settings->mode].admits_reads)
		container_distrust(container);
	classes_price(cache);
	limit_enforce(container);
	cleaner_wake(container);
}

static void freeze_granted(struct task *task)
{
	struct freeze *freeze = container_of(task, struct freeze, lock.granted);

	freeze->frozen(freeze);
}

void container_freeze(struct container *container, struct freeze *freeze)
{
	container_hold(container);
	freeze->lock = (struct range_lock){.kind = LOCK_FREEZE, .granted.run = freeze_granted};
	if (range_lock(&container->locks, &freeze->lock))
		loop_defer(container->cache->loop, &freeze->lock.granted);
}

void container_thaw(struct container *container, struct freeze *freeze)
{
	range_unlock(&container->locks, &freeze->lock);
	container_release(container);
}

/* Nothing that lay past the new end may come back if the container grows again. */
static void cut_off(struct container *container, uint64_t size_bytes)
{
	const struct cache *cache = container->cache;
	uint64_t block = size_bytes >> cache->block_shift;
	uint64_t kept_bytes = size_bytes - block_offset(container, block);
	slot_id slot = slot_peek(container, block);

	if (kept_bytes && slot != SLOT_NONE)
		memset(slot_open(container, slot, block) + kept_bytes, 0,
		       cache->config.block_bytes - kept_bytes);
	block += kept_bytes > 0;
	while ((block = cleaner_next_dirty(container, block)) != BLOCK_NONE)
		slot_drop(container, slot_peek(container, block));
	container_distrust(container);
}

void container_remap(struct container *container, struct map *map)
{
	read_ahead_forget(container, 0, BLOCK_NONE);
	if (map->size_bytes < container->map.size_bytes) {
		zero_copy_evacuate_all(container);
		cut_off(container, map->size_bytes);
	}
	map_clear(&container->map);
	container->map = *map;
	*map = (struct map){0};
	classes_follow_map(container);
	cache_announce_change(container->cache);
}

struct device *container_faulty_device(const struct container *container)
{
	return map_find_device(&container->map, device_faulty);
}
