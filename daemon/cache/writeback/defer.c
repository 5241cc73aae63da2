/* A write that cannot be deferred is written through, so none ever waits for a slot. */
#include "daemon/cache/writeback/defer.h"

#include "daemon/cache/path.h"
#include "daemon/cache/writeback/cleaner.h"
#include "daemon/cache/writeback/rmw.h"

/* Whether the container may have `blocks` more dirty blocks on top of `own`, in any case. */
static bool within_limits(const struct container *container, uint64_t blocks, uint64_t own)
{
	const struct cache *cache = container->cache;
	uint64_t others = cache->dirty_blocks - container->dirty_blocks;

	return others + own + blocks <= cache_dirty_max_blocks(cache) &&
	       own + blocks <= limit_blocks(&container->limit);
}

/*
 * If other containers defer writes too, each stops at four times the room that it leaves. So busy
 * ones end up with equal shares, and a hung backend cannot take it all.
 */
static bool within_share(const struct container *container, uint64_t blocks)
{
	const struct cache *cache = container->cache;

	return within_limits(container, blocks, container->dirty_blocks) &&
	       (cache->writeback_containers < 2 ||
		container->dirty_blocks <=
			4 * (cache_dirty_max_blocks(cache) - cache->dirty_blocks - blocks));
}

/* What must be cleaned for a write beyond the share. */
static uint64_t cleaning_owed_blocks(const struct request *request)
{
	return 2 * (request->end_block - request->first_block);
}

void throttle_note_cleaned(struct container *container)
{
	struct throttle *throttle = &container->throttle;

	if (throttle_has_writes(throttle) || !within_share(container, 1))
		throttle->cleaned_blocks++;
	else
		throttle->cleaned_blocks = 0;
}

/* A deferred write is acknowledged, so there must be a prospect of storing it. */
static bool can_defer(const struct container *container)
{
	for (uint32_t i = 0; i < classes_count(&container->classes); i++)
		if (!device_takes_deferred_writes(classes_device(&container->classes, i)))
			return false;
	return !classes_are_discarding(&container->classes);
}

enum action {
	DEFER,
	THROTTLE,
	WRITE_THROUGH
};

static enum action choose_action(struct request *request)
{
	struct container *container = request->container;
	uint64_t blocks = 0;

	if (!request_mode(request)->defers_writes || !can_defer(container))
		return WRITE_THROUGH;
	for (uint64_t block = request->first_block; block < request->end_block; block++) {
		slot_id slot = slot_peek(container, block);

		blocks += slot == SLOT_NONE || !slot_is_dirty(container->cache, slot);
	}

	bool is_next = request->deferred.was_throttled || list_empty(&container->throttle.writes);

	/*
	 * Rewrites queue too, or they could keep the blocks dirty that the first throttled write
	 * waits for.
	 */
	if (is_next && (!blocks || within_share(container, blocks)))
		return DEFER;
	if (is_next && container->throttle.cleaned_blocks >= cleaning_owed_blocks(request))
		return within_limits(container, blocks, container->dirty_blocks) ? DEFER
										 : WRITE_THROUGH;
	/*
	 * Waiting helps only if cleaning our own blocks is possible, and would make enough room.
	 * With a read-modify-write, the room would be gone again before its read returned.
	 */
	if (container->dirty_blocks && !cleaner_is_failing(container) &&
	    within_limits(container, blocks, 0) && !write_needs_rmw(request))
		return THROTTLE;
	return WRITE_THROUGH;
}

/* The cached blocks first: once dirty, they are safe from the admission of the others. */
static void make_dirty(struct request *request)
{
	struct container *container = request->container;
	uint64_t misses = 0;

	for (uint64_t block = request->first_block; block < request->end_block; block++) {
		slot_id slot = slot_find(container, block);

		misses += slot == SLOT_NONE;
		if (slot != SLOT_NONE) {
			write_patch(request, block, slot);
			cleaner_mark_dirty(container, slot, block);
		}
	}
	write_count(request, misses);
	for (uint64_t block = request->first_block; misses; block++) {
		struct access access = request_access(request, block);

		if (slot_peek(container, block) != SLOT_NONE)
			continue;
		access.required = true;

		slot_id slot = slot_admit(container, &access, request_block(request, block));

		assert(slot != SLOT_NONE); /* Fewer are dirty than there are slots. */
		cleaner_mark_dirty(container, slot, block);
		misses--;
	}
}

static void throttle(struct request *request)
{
	struct container *container = request->container;

	request_unlock(request);
	if (request->deferred.was_throttled)
		list_prepend(&container->throttle.writes, &request->link);
	else
		list_append(&container->throttle.writes, &request->link);
	request->deferred.was_throttled = true;
	cleaner_wake(container);
}

static bool may_dirty(const struct container *container)
{
	if (container->dirty_blocks)
		return true;
	list_for_each (observer, &container->cache->observers, struct cache_observer, link)
		if (observer->may_dirty && !observer->may_dirty(observer, container))
			return false;
	return true;
}

static void pay_for(const struct request *request)
{
	uint64_t *cleaned_blocks = &request->container->throttle.cleaned_blocks;

	*cleaned_blocks -= min_u64(*cleaned_blocks, cleaning_owed_blocks(request));
}

static void try_to_defer(struct request *request)
{
	enum action action = request_is_current(request) ? choose_action(request) : WRITE_THROUGH;

	if (action == THROTTLE) {
		throttle(request);
		return;
	}
	if (action == DEFER && rmw_start(request))
		return;
	pay_for(request);
	if (action == DEFER && may_dirty(request->container)) {
		classes_update_costs_if_due(request->container->cache);
		make_dirty(request);
		request_finish(request, 0);
	} else {
		request_lock(request, LOCK_WRITE_THROUGH, write_through);
	}
}

void rmw_finished(struct request *request, int err)
{
	if (err)
		request_lock(request, LOCK_WRITE_THROUGH, write_through);
	else
		try_to_defer(request);
}

static void lock_to_defer(struct request *request)
{
	request->deferred.head_filled = request->deferred.tail_filled = false;
	request_lock(request, LOCK_WRITE_CACHE, try_to_defer);
}

void throttle_wake(struct container *container)
{
	while (!list_empty(&container->throttle.writes) &&
	       choose_action(list_first(&container->throttle.writes, struct request, link)) !=
		       THROTTLE)
		lock_to_defer(list_pop(&container->throttle.writes, struct request, link));
}

void defer_start(struct request *request)
{
	request->deferred.was_throttled = false;
	request->deferred.head_filled = request->deferred.tail_filled = false;
	request_lock_in_order(request, LOCK_WRITE_CACHE, try_to_defer);
}
