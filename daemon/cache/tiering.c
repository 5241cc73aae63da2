/* Only whole blocks that lie within one extent are ever on the tier. */
#include "daemon/cache/tiering.h"

#include <string.h>

#include "daemon/cache/path.h"
#include "daemon/cache/snapshot/snapshot.h"

struct read_offer {
	struct offer offer;
	struct request *request;
	uint64_t first_block;
};

/* The end of the extent's last whole block. */
static uint64_t extent_end_block(const struct container *container, const struct extent *extent)
{
	return (extent->start_bytes + extent->length_bytes) >> container->cache->block_shift;
}

const struct read_cost *tiering_cost(const struct container *container, uint64_t first_block,
				     uint64_t end_block)
{
	uint64_t offset_bytes = block_offset(container, first_block);
	const struct extent *extent = map_extent_at(&container->map, offset_bytes);

	if (end_block > extent_end_block(container, extent))
		return NULL;
	return device_cached_cost(extent->device, extent_device_offset(extent, offset_bytes),
				  block_offset(container, end_block - first_block));
}

static const uint8_t *block_data(const struct offer *offer, uint64_t skip_bytes)
{
	const struct read_offer *read = container_of(offer, struct read_offer, offer);
	struct request *request = read->request;
	const struct cache *cache = request->container->cache;
	uint64_t block = read->first_block + (skip_bytes >> cache->block_shift);
	slot_id slot = slot_find(request->container, block);

	if (slot != SLOT_NONE)
		return slot_is_dirty(cache, slot) ? NULL : slot_data(cache, slot);
	return request->locked && read_has_whole_block(request, block)
		       ? request_block(request, block)
		       : NULL;
}

static void offer_blocks(struct request *request, uint64_t first_block, uint64_t end_block)
{
	const struct container *container = request->container;

	while (first_block < end_block) {
		uint64_t offset_bytes = block_offset(container, first_block);
		const struct extent *extent = map_extent_at(&container->map, offset_bytes);
		uint64_t end = min_u64(end_block, extent_end_block(container, extent));
		struct read_offer read = {
			.offer = {.offset_bytes = extent_device_offset(extent, offset_bytes),
				  .length_bytes = block_offset(container, end - first_block),
				  .extent_offset_bytes = extent->device_offset_bytes,
				  .extent_bytes = extent->length_bytes,
				  .request_bytes = request->length_bytes,
				  .run_bytes = request->run_bytes,
				  .priority = container->settings.priority,
				  .was_cached = request->in_tier,
				  .block_data = block_data},
			.request = request,
			.first_block = first_block,
		};

		if (end > first_block)
			device_offer(extent->device, &read.offer);
		first_block = max_u64(end, first_block + 1);
	}
}

/* A hit has no lock, and its blocks may be older than a write that has reached the device. */
void tiering_offer(struct request *request, struct block_span missed)
{
	struct container *container = request->container;
	struct range_lock lock = {.kind = LOCK_READ_DEVICE,
				  .range.first = missed.first_block,
				  .range.end = missed.end_block};

	if (!request_is_counted(request) || request->bypass || container->tier_drops)
		return;
	if (request->locked) {
		if (request_is_current(request))
			offer_blocks(request, missed.first_block, missed.end_block);
	} else if (range_try_lock(&container->locks, &lock)) {
		offer_blocks(request, missed.first_block, missed.end_block);
		range_unlock(&container->locks, &lock);
	}
}

/* A write that still has its lock may have reached the log, and not yet the cache. */
static bool copy_cached(struct container *container, uint64_t offset_bytes, const struct io *read)
{
	unsigned shift = container->cache->block_shift;
	uint64_t at = offset_bytes, end_bytes = offset_bytes + read->length_bytes;
	struct range_lock lock = {.kind = LOCK_READ_DEVICE,
				  .range = {at >> shift, ((end_bytes - 1) >> shift) + 1}};
	slot_id slot;

	if (!range_try_lock(&container->locks, &lock))
		return false;
	while (at < end_bytes && (slot = slot_find(container, at >> shift)) != SLOT_NONE) {
		uint64_t next = min_u64(block_offset(container, (at >> shift) + 1), end_bytes);

		if (slot_is_dirty(container->cache, slot))
			snapshots_fail(container, "the write log has lost an old block");
		memcpy(read->data + (at - offset_bytes),
		       slot_data(container->cache, slot) +
			       (at - block_offset(container, at >> shift)),
		       next - at);
		at = next;
	}
	range_unlock(&container->locks, &lock);
	return at == end_bytes;
}

bool tiering_recall(struct container *container, const struct device *device, const struct io *read)
{
	const struct map *map = &container->map;

	for (const struct extent *each = map->extents; each < map->extents + map->count; each++) {
		uint64_t into_bytes = read->offset_bytes - each->device_offset_bytes;

		if (each->device == device &&
		    range_fits(into_bytes, read->length_bytes, each->length_bytes))
			return copy_cached(container, each->start_bytes + into_bytes, read);
	}
	return false;
}
