/*
 * Buffers for the cache's own transfers, out of two pools. A device's share of a pool shrinks with
 * the free space. It never falls below a floor, which comes from outside the pool if need be, so no
 * number of hung devices keeps another from a buffer. Each function returns NULL rather than wait.
 */
#pragma once

#include "daemon/cache/bound.h"
#include "daemon/cache/container.h"

#define STAGING_BYTES BOUND(16 * MIB, 128 * KIB)
#define SPARE_BYTES BOUND(32 * MIB, 128 * KIB)
#define STAGING_FLOOR_BYTES BOUND(128 * KIB, 4 * KIB)
#define STAGING_RETRY_NS (2 * NS_PER_MS)

int staging_init(struct cache *cache); /* Returns 0 or -ENOMEM. */
void staging_destroy(struct cache *cache);

/*
 * For optional reads at this offset, such as read-ahead and merged misses. A device gets half of
 * what the others leave. One that holds nothing gets up to 1 MiB in any case.
 */
struct buffer *staging_spare(struct container *container, uint64_t offset_bytes, uint64_t bytes);

/* What cleaning and moves may hold for one device. */
static inline uint64_t staging_share_bytes(const struct cache *cache)
{
	return max_u64((STAGING_BYTES - cache->staging.used_bytes) / 4, STAGING_FLOOR_BYTES);
}

/*
 * A place in a device's queue. Its owner asks again every STAGING_RETRY_NS, or stops waiting. With
 * a `turn`, it need not ask while it is behind others.
 */
struct staging_waiter {
	struct list link;
	struct list *queue; /* NULL unless it waits. */
	struct loop *loop;
	struct task *turn; /* Queued when it comes to the front; or NULL. */
};

/*
 * For cleaning or a move at this offset. A device that holds nothing may exceed its share. Whoever
 * is refused and passes a `waiter` is served before anyone else who asks for that device. Work
 * that a client awaits has a share and a queue of its own, since the rest may be slow to finish.
 */
struct buffer *staging_for(struct container *container, struct staging_waiter *waiter, bool awaited,
			   uint64_t offset_bytes, uint64_t bytes);
bool staging_is_behind_others(const struct staging_waiter *waiter);
void staging_stop_waiting(struct staging_waiter *waiter);
