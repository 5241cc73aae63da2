/* Buffers for the cache's own transfers. Each function returns NULL rather than wait. */
#pragma once

#include "daemon/cache/container.h"

#define STAGING_BYTES BOUND(16 * MIB, 128 * KIB)
#define SPARE_BYTES BOUND(16 * MIB, 64 * KIB)
#define STAGING_RETRY_NS (2 * NS_PER_MS)

/* For optional work: read-ahead, and merging misses. */
static inline struct buffer *staging_spare(struct cache *cache, uint64_t bytes)
{
	return buffer_get(&cache->spare, bytes);
}

/*
 * What background work may hold for one device. It shrinks with the free space, so that even many
 * hung devices leave some for the others.
 */
static inline uint64_t staging_share_bytes(const struct cache *cache)
{
	return (STAGING_BYTES - cache->staging.used_bytes) / 4;
}

/* A place in the queue. Its owner asks again every STAGING_RETRY_NS, or stops waiting. */
struct staging_waiter {
	struct list link;
	const struct device *device;
};

/*
 * For background work at this offset. A device that holds nothing may exceed its share. Whoever is
 * refused and passes a `waiter` is served before anyone else who asks for that device.
 */
struct buffer *staging_for(struct container *container, struct staging_waiter *waiter,
			   uint64_t offset_bytes, uint64_t bytes);

static inline void staging_stop_waiting(struct staging_waiter *waiter)
{
	list_remove(&waiter->link);
}
