/* Waiters form one queue, in which only those for the same device hold each other up. */
#include "daemon/cache/staging.h"

#include "daemon/cache/move.h"

static bool is_next(const struct cache *cache, const struct staging_waiter *waiter,
		    const struct device *device)
{
	list_for_each (earlier, &cache->staging_waiters, struct staging_waiter, link)
		if (earlier == waiter || earlier->device == device)
			return earlier == waiter;
	return true;
}

/*
 * During a move a buffer goes on to the target, where it no longer counts against the source. The
 * target's own containers stop at one share, so they alone never keep the move out.
 */
static bool target_is_behind(const struct container *container, uint64_t offset_bytes)
{
	const struct move *move = container->move;

	return move && !move->err &&
	       device_status(map_extent_at(&move->target, offset_bytes)->device).background_bytes >
		       2 * staging_share_bytes(container->cache);
}

struct buffer *staging_for(struct container *container, struct staging_waiter *waiter,
			   uint64_t offset_bytes, uint64_t bytes)
{
	if (target_is_behind(container, offset_bytes)) {
		if (waiter)
			staging_stop_waiting(
				waiter); /* The source's other containers need not wait. */
		return NULL;
	}

	struct cache *cache = container->cache;
	const struct device *device = map_extent_at(&container->map, offset_bytes)->device;
	uint64_t held_bytes = device_status(device).background_bytes;
	bool fits = !held_bytes || held_bytes + bytes <= staging_share_bytes(cache);
	struct buffer *buffer =
		fits && is_next(cache, waiter, device) ? buffer_get(&cache->staging, bytes) : NULL;

	if (!waiter)
		return buffer;
	waiter->device = device;
	if (buffer)
		staging_stop_waiting(waiter);
	else if (!list_linked(&waiter->link))
		list_append(&cache->staging_waiters, &waiter->link);
	return buffer;
}
