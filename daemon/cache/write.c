/*
 * Writes. One is either absorbed, leaving dirty blocks, or stored on the device first and copied to
 * the cache afterwards. Whatever cannot be absorbed is stored, so a write never waits for a slot.
 */
#include "daemon/cache/path.h"

#include <string.h>

#include "daemon/cache/classes.h"
#include "daemon/cache/limit.h"
#include "daemon/cache/prefetch/streams.h"
#include "daemon/cache/writeback/cleaner.h"

static void patch(struct request *request, uint64_t block, slot_id slot)
{
	struct block_part part = request_part(request, block);
	struct access access = request_access(request, block);

	memcpy(slot_open(request->container, slot, block) + part.skip_bytes,
	       request_block(request, block) + part.skip_bytes, part.bytes);
	slot_hit(request->container, slot, &access);
}

static void count(const struct request *request, uint64_t misses)
{
	struct container_stats *stats = &request->container->stats;

	if (!request_is_counted(request))
		return;
	stats->write_hits += request->end_block - request->first_block - misses;
	stats->write_misses += misses;
	stats->bypassed_blocks += request->bypass ? misses : 0;
}

static void update_cache(struct request *request)
{
	struct container *container = request->container;
	bool admits = request_mode(request)->admits_writes && !request->bypass &&
		      request_is_current(request);
	uint64_t misses = 0;

	classes_price_if_due(container->cache);
	for (uint64_t block = request->first_block; block < request->end_block; block++) {
		bool whole = request_part(request, block).whole;
		slot_id slot = slot_find(container, block);

		if (slot != SLOT_NONE) {
			patch(request, block, slot);
			if (whole && slot_is_dirty(container->cache, slot))
				cleaner_forget(container, slot);
			continue;
		}
		misses++;
		if (whole && admits) {
			struct access access = request_access(request, block);

			slot_admit(container, &access, request_block(request, block));
		}
	}
	count(request, misses);
}

static void stored(struct transfer *transfer, int err)
{
	struct request *request = container_of(transfer, struct request, transfer);

	/* A failed write may have landed in part, so clean copies are suspect. */
	if (err) {
		request_purge(request, request->first_block, request->end_block, false, err);
		return;
	}
	update_cache(request);
	request_finish_change(request, 0);
}

static void store(struct request *request)
{
	struct io io = request_io(request, IO_WRITE);

	io.data = request_payload(request);
	transfer_start(&request->transfer, request->container, io, stored);
}

/*
 * Whether the container may have `blocks` more dirty blocks on top of `own`, when the cache has
 * `all`. With company it always leaves some room, so that a hung backend cannot take it all.
 */
static bool dirty_fits(const struct container *container, uint64_t blocks, uint64_t own,
		       uint64_t all)
{
	const struct cache *cache = container->cache;
	uint64_t most = cache_dirty_max_blocks(cache);

	if (all + blocks > most || own + blocks > limit_blocks(container))
		return false;
	return cache->writeback_containers < 2 || own <= 4 * (most - all - blocks);
}

/* A deferred write is acknowledged, so there must be a prospect of storing it. */
static bool can_defer(const struct container *container)
{
	for (uint32_t i = 0; i < container->class_count; i++)
		if (!device_takes_deferred_writes(container->classes[i]->device))
			return false;
	return true;
}

enum verdict {
	ABSORB,
	WAIT,
	STORE
};

static enum verdict judge(struct request *request)
{
	struct container *container = request->container;
	uint64_t blocks = 0;

	if (!request_mode(request)->defers_writes || !can_defer(container))
		return STORE;
	for (uint64_t block = request->first_block; block < request->end_block; block++) {
		slot_id slot = slot_peek(container, block);

		blocks += slot == SLOT_NONE || !slot_is_dirty(container->cache, slot);
	}

	bool in_turn = request->absorb.has_waited || list_empty(&container->throttled);

	/* Rewrites queue too, or they could keep the blocks dirty that the first in line waits for.
	 */
	if (in_turn && (!blocks || dirty_fits(container, blocks, container->dirty_blocks,
					      container->cache->dirty_blocks)))
		return ABSORB;
	/*
	 * Waiting helps only if cleaning our own blocks is possible, and would make enough room.
	 * With gaps to read, the room would be gone again before they arrived.
	 */
	if (container->dirty_blocks && !cleaner_is_failing(container) &&
	    dirty_fits(container, blocks, 0, 0) && !write_needs_rmw(request))
		return WAIT;
	return STORE;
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
			patch(request, block, slot);
			cleaner_mark_dirty(container, slot, block);
		}
	}
	count(request, misses);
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
	if (request->absorb.has_waited)
		list_prepend(&container->throttled, &request->link);
	else
		list_append(&container->throttled, &request->link);
	request->absorb.has_waited = true;
	cleaner_wake(container);
}

static void absorb(struct request *request)
{
	enum verdict verdict = judge(request);

	if (verdict == STORE || !request_is_current(request)) {
		request_lock(request, LOCK_STORE, store);
	} else if (verdict == WAIT) {
		throttle(request);
	} else if (!rmw_start(request)) {
		classes_price_if_due(request->container->cache);
		make_dirty(request);
		request_finish(request, 0);
	}
}

void rmw_finished(struct request *request, int err)
{
	if (err)
		request_lock(request, LOCK_STORE, store);
	else
		absorb(request);
}

static void lock_to_absorb(struct request *request)
{
	request->absorb.head_filled = request->absorb.tail_filled = false;
	request_lock(request, LOCK_ABSORB, absorb);
}

void writers_wake(struct container *container)
{
	while (!list_empty(&container->throttled) &&
	       judge(list_first(&container->throttled, struct request, link)) != WAIT)
		lock_to_absorb(list_pop(&container->throttled, struct request, link));
}

void write_start(struct request *request)
{
	request->bypass = stream_missed(stream_follow(request), request);
	request->absorb.has_waited = request->absorb.head_filled = request->absorb.tail_filled =
		false;
	if (request_mode(request)->defers_writes && !(request->flags & REQUEST_FUA) &&
	    !request->bypass)
		request_lock_in_turn(request, LOCK_ABSORB, absorb);
	else
		request_lock_in_turn(request, LOCK_STORE, store);
}
