/* Those who wait stand in one line, in which only those for the same device hold each other up. */
#include "daemon/cache/staging.h"

#include "daemon/cache/move.h"

static bool is_next(const struct cache *cache, const struct staging_place *place,
		    const struct device *device)
{
	list_for_each (earlier, &cache->staging_line, struct staging_place, link)
		if (earlier == place || earlier->device == device)
			return earlier == place;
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

struct buffer *staging_for(struct container *container, struct staging_place *place,
			   uint64_t offset_bytes, uint64_t bytes)
{
	if (target_is_behind(container, offset_bytes)) {
		if (place)
			staging_leave(place); /* The source's other containers need not wait. */
		return NULL;
	}

	struct cache *cache = container->cache;
	const struct device *device = map_extent_at(&container->map, offset_bytes)->device;
	uint64_t held_bytes = device_status(device).background_bytes;
	bool fits = !held_bytes || held_bytes + bytes <= staging_share_bytes(cache);
	struct buffer *buffer =
		fits && is_next(cache, place, device) ? buffer_get(&cache->staging, bytes) : NULL;

	if (!place)
		return buffer;
	place->device = device;
	if (buffer)
		staging_leave(place);
	else if (!list_linked(&place->link))
		list_append(&cache->staging_line, &place->link);
	return buffer;
}
