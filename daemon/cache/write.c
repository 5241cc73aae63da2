/*
 * Writes. One is either deferred, leaving dirty blocks (writeback/defer.c), or written through: to
 * the device first, and to the cache afterwards.
 */
#include "daemon/cache/path.h"

#include <string.h>

#include "daemon/cache/prefetch/prefetch.h"
#include "daemon/cache/writeback/cleaner.h"

void write_patch(struct request *request, uint64_t block, slot_id slot)
{
	struct block_part part = request_part(request, block);
	struct access access = request_access(request, block);

	memcpy(slot_open(request->container, slot, block) + part.skip_bytes,
	       request_block(request, block) + part.skip_bytes, part.bytes);
	slot_hit(request->container, slot, &access);
}

void write_count(const struct request *request, uint64_t misses)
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

	classes_update_costs_if_due(container->cache);
	for (uint64_t block = request->first_block; block < request->end_block; block++) {
		bool whole = request_part(request, block).whole;
		slot_id slot = slot_find(container, block);

		if (slot != SLOT_NONE) {
			write_patch(request, block, slot);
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
	write_count(request, misses);
}

static void written_through(struct transfer *transfer, int err)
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

void write_through(struct request *request)
{
	struct io io = request_io(request, IO_WRITE);

	io.data = request_payload(request);
	transfer_start(&request->transfer, request->container, io, written_through);
}

void write_start(struct request *request)
{
	stream_follow(request);
	if (request_mode(request)->defers_writes && !(request->flags & REQUEST_FUA) &&
	    !request->bypass)
		defer_start(request);
	else
		request_lock_in_order(request, LOCK_WRITE_THROUGH, write_through);
}
