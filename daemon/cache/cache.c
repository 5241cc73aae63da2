/* The cache as a whole: its memory, its size and its policy. */
#include "daemon/cache/cache.h"

#include <errno.h>
#include <stdlib.h>

#include "daemon/cache/slots.h"
#include "daemon/cache/staging.h"
#include "daemon/cache/writeback/cleaner.h"
#include "util/units.h"

/*
 * What a change of size or policy does in one turn of the loop, and how often a shrinking cache
 * retries while only dirty blocks are left.
 */
#define SETTLE_STEP_BYTES (2 * MIB)
#define DISCARD_BYTES (16 * MIB)
#define STUCK_RETRY_NS (10 * NS_PER_MS)

static int check_size(const struct cache_config *config, uint64_t size_bytes, struct error *error)
{
	if (size_bytes < config->block_bytes)
		return error_set(error, -EINVAL, "a cache of %s is smaller than one block of %s",
				 format_size(size_bytes).text,
				 format_size(config->block_bytes).text);
	if (size_bytes > config->max_size_bytes)
		return error_set(
			error, -EINVAL, "a cache of %s is more than the %s that it can have",
			format_size(size_bytes).text, format_size(config->max_size_bytes).text);
	return 0;
}

void cache_notify_change(struct cache *cache)
{
	list_for_each (observer, &cache->observers, struct cache_observer, link)
		if (observer->changed)
			observer->changed(observer);
}

static void report_resized(struct cache *cache)
{
	if (cache->resized)
		loop_defer(cache->loop, cache->resized);
	cache->resized = NULL;
}

/* Returns true once all the memory beyond the capacity has gone back. */
static bool discard_some(struct cache *cache)
{
	uint32_t end = cache->resident_blocks;
	uint32_t step = (uint32_t)(DISCARD_BYTES >> cache->block_shift);

	cache->resident_blocks =
		(uint32_t)max_u64(cache->capacity_blocks, end - min_u64(end, step));
	arena_discard(&cache->data, (size_t)cache->resident_blocks << cache->block_shift,
		      (size_t)end << cache->block_shift);
	return cache->resident_blocks == cache->capacity_blocks;
}

static bool any_cleaner_is_failing(const struct cache *cache)
{
	list_for_each (container, &cache->containers, struct container, link)
		if (container->dirty_blocks && cleaner_is_failing(container))
			return true;
	return false;
}

static void settle(struct timer *timer)
{
	struct cache *cache = container_of(timer, struct cache, settle);
	bool stuck = cache->dirty_blocks > cache->capacity_blocks &&
		     cache->dirty_blocks == policy_used_blocks(cache->policy);

	if (policy_settle(cache->policy, (uint32_t)(SETTLE_STEP_BYTES >> cache->block_shift)) &&
	    discard_some(cache)) {
		report_resized(cache);
		return;
	}
	if (stuck && any_cleaner_is_failing(cache))
		report_resized(cache);
	loop_arm(cache->loop, timer, stuck ? STUCK_RETRY_NS : 1);
}

int cache_resize(struct cache *cache, uint64_t size_bytes, struct task *resized,
		 struct error *error)
{
	if (cache->resized)
		return error_set(error, -EBUSY, "the cache is still being resized");

	int err = check_size(&cache->config, size_bytes, error);

	if (err)
		return err;
	cache->config.size_bytes = size_bytes;
	cache->capacity_blocks = (uint32_t)(size_bytes >> cache->block_shift);
	cache->resident_blocks = (uint32_t)max_u64(cache->resident_blocks, cache->capacity_blocks);
	cache->resized = resized;
	policy_set_capacity(cache->policy, cache->capacity_blocks);
	loop_arm(cache->loop, &cache->settle, 0);
	cleaners_wake(cache);
	cache_notify_change(cache);
	return 0;
}

static int allocate(struct cache *cache)
{
	const struct cache_config *config = &cache->config;
	uint32_t max_blocks = (uint32_t)(config->max_size_bytes >> cache->block_shift);

	cache->policy = policy_create(&(struct policy_config){
		.type = config->policy,
		.capacity_blocks = cache->capacity_blocks,
		.max_blocks = max_blocks,
		.block_bytes = config->block_bytes,
		.seed = config->seed,
		.host = &cache->host,
	});
	cache->around = fetch_around_create(cache->policy, config->block_bytes);
	if (!cache->policy || !cache->around ||
	    arena_reserve(&cache->data, config->max_size_bytes) ||
	    arena_reserve(&cache->referenced, max_blocks) ||
	    block_pool_init(&cache->dirty_nodes, max_blocks))
		return -ENOMEM;
	return staging_init(cache);
}

int cache_create(struct loop *loop, const struct cache_config *config, struct cache **cache,
		 struct error *error)
{
	struct cache *created = calloc(1, sizeof(*created));

	if (!created)
		return error_set(error, -ENOMEM, "out of memory");
	created->loop = loop;
	created->config = *config;
	created->config.max_size_bytes =
		min_u64(max_u64(config->max_size_bytes, config->size_bytes),
			(uint64_t)POLICY_MAX_BLOCKS * config->block_bytes);
	created->block_shift = (unsigned)__builtin_ctz(config->block_bytes);
	created->capacity_blocks = (uint32_t)(config->size_bytes >> created->block_shift);
	created->resident_blocks = created->capacity_blocks;
	created->host = slot_host;
	created->settle.fire = settle;
	list_init(&created->containers);
	list_init(&created->observers);
	list_init(&created->zero_copy_reads);
	list_init(&created->staging_accounts);
	purge_scan_init(&created->purge_scan);

	int err = check_size(&created->config, config->size_bytes, error);

	if (!err && allocate(created))
		err = error_set(error, -ENOMEM, "cannot reserve memory for a cache of %s",
				format_size(config->size_bytes).text);
	if (err)
		cache_destroy(created);
	else
		*cache = created;
	return err;
}

void cache_destroy(struct cache *cache)
{
	if (!cache)
		return;
	assert(list_empty(&cache->containers));
	timer_cancel(&cache->settle);
	task_cancel(&cache->purge_scan.task);
	staging_destroy(cache);
	block_pool_destroy(&cache->dirty_nodes);
	arena_release(&cache->referenced);
	arena_release(&cache->data);
	fetch_around_destroy(cache->around);
	policy_destroy(cache->policy);
	free(cache);
}

int cache_set_policy(struct cache *cache, const struct policy_type *type, struct error *error)
{
	if (type->offline)
		return error_set(error, -EINVAL, "policy \"%s\" runs only in the simulator",
				 type->name);
	if (policy_switch(cache->policy, type))
		return error_set(error, -ENOMEM, "out of memory for policy \"%s\"", type->name);
	cache->config.policy = type;
	loop_arm(cache->loop, &cache->settle, 0);
	cache_notify_change(cache);
	return 0;
}

void cache_set_dirty_limits(struct cache *cache, uint64_t max_bytes, uint64_t age_ns)
{
	cache->config.dirty_max_bytes = max_bytes;
	cache->config.dirty_age_ns = age_ns;
	cleaners_wake(cache);
}

uint64_t cache_dirty_max_blocks(const struct cache *cache)
{
	if (!cache->config.dirty_max_bytes)
		return cache->capacity_blocks / 2;
	return min_u64(cache->config.dirty_max_bytes >> cache->block_shift, cache->capacity_blocks);
}

void cache_reset_stats(struct cache *cache)
{
	cache->evictions = 0;
	list_for_each (container, &cache->containers, struct container, link)
		container->stats = (struct container_stats){0};
}

static void check_container(const struct container *container)
{
	const struct cache *cache = container->cache;
	uint64_t cached = 0, dirty = 0, block = 0;

	for (slot_id slot = 0; slot < policy_slot_limit(cache->policy); slot++) {
		bool own = key_container(policy_key(cache->policy, slot)) == container->id;

		cached += own;
		dirty += own && slot_is_dirty(cache, slot);
	}
	assert(cached == container->cached_blocks && dirty == container->dirty_blocks);
	for (; (block = cleaner_next_dirty(container, block)) != BLOCK_NONE; block++)
		assert(slot_is_dirty(cache, slot_peek(container, block)));
}

void cache_check(const struct cache *cache)
{
	uint64_t dirty = 0;

	policy_check(cache->policy);
	for (size_t id = 0; dirty < cache->dirty_blocks; id++)
		dirty += cache->by_id[id] ? cache->by_id[id]->dirty_blocks : 0;
	assert(dirty == cache->dirty_blocks);
	list_for_each (container, &cache->containers, struct container, link)
		check_container(container);
	list_for_each (request, &cache->zero_copy_reads, struct request, link)
		assert(slot_peek(request->container, request->first_block) == request->first_slot);
}
