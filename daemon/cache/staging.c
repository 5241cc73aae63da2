/* Only devices that hold spare buffers or have waiters need an account, so accounts are reused. */
#include "daemon/cache/staging.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#include "daemon/cache/move.h"

#define LONE_SPARE_BYTES MIB

struct staging_account {
	struct list link;
	const struct device *device; /* Only compared, since a buffer may outlast it. */
	uint64_t spare_bytes, awaited_bytes;
	struct list waiters, awaited_waiters;
};

static bool is_idle(const struct staging_account *account)
{
	return !account->spare_bytes && !account->awaited_bytes && list_empty(&account->waiters) &&
	       list_empty(&account->awaited_waiters);
}

int staging_init(struct cache *cache)
{
	int err = buffer_pool_init(&cache->spare, SPARE_BYTES);

	return err ? err : buffer_pool_init(&cache->staging, STAGING_BYTES);
}

void staging_destroy(struct cache *cache)
{
	list_for_each (account, &cache->staging_accounts, struct staging_account, link) {
		assert(is_idle(account));
		free(account);
	}
	buffer_pool_destroy(&cache->staging);
	buffer_pool_destroy(&cache->spare);
}

/* NULL if out of memory. */
static struct staging_account *account_of(struct cache *cache, const struct device *device)
{
	struct staging_account *vacant = NULL;

	list_for_each (account, &cache->staging_accounts, struct staging_account, link) {
		if (account->device == device)
			return account;
		if (is_idle(account))
			vacant = account;
	}
	if (!vacant && (vacant = calloc(1, sizeof(*vacant)))) {
		list_init(&vacant->waiters);
		list_init(&vacant->awaited_waiters);
		list_append(&cache->staging_accounts, &vacant->link);
	}
	if (vacant)
		vacant->device = device;
	return vacant;
}

static struct buffer *get_or_allocate(struct buffer_pool *pool, uint64_t bytes)
{
	struct buffer *buffer = buffer_get(pool, bytes);

	return buffer ? buffer : buffer_allocate(bytes);
}

struct buffer *staging_spare(struct container *container, uint64_t offset_bytes, uint64_t bytes)
{
	struct cache *cache = container->cache;
	struct staging_account *account =
		account_of(cache, map_extent_at(&container->map, offset_bytes)->device);
	struct buffer *buffer = NULL;

	if (!account)
		return NULL;

	uint64_t held_bytes = account->spare_bytes;

	if (held_bytes + bytes <= (held_bytes ? STAGING_FLOOR_BYTES : LONE_SPARE_BYTES))
		buffer = get_or_allocate(&cache->spare, bytes);
	else if (held_bytes + 2 * bytes <= SPARE_BYTES - cache->spare.used_bytes)
		buffer = buffer_get(&cache->spare, bytes);
	if (buffer)
		buffer_charge(buffer, &account->spare_bytes);
	return buffer;
}

bool staging_is_behind_others(const struct staging_waiter *waiter)
{
	return waiter->queue && waiter->queue->next != &waiter->link;
}

void staging_stop_waiting(struct staging_waiter *waiter)
{
	struct list *queue = waiter->queue;
	bool was_first = queue && !staging_is_behind_others(waiter);

	list_remove(&waiter->link);
	waiter->queue = NULL;
	if (!was_first || list_empty(queue))
		return;

	struct task *turn = list_first(queue, struct staging_waiter, link)->turn;

	if (turn)
		loop_defer(waiter->loop, turn);
}

/*
 * During a move a buffer goes on to the target, where it no longer counts against the source. The
 * target's own containers stop at two shares, so they alone never keep the move out.
 */
static bool target_is_behind(const struct container *container, uint64_t offset_bytes)
{
	const struct move *move = container->move;

	return move && !move->err &&
	       device_status(map_extent_at(&move->target, offset_bytes)->device).staged_bytes >
		       3 * staging_share_bytes(container->cache);
}

struct buffer *staging_for(struct container *container, struct staging_waiter *waiter, bool awaited,
			   uint64_t offset_bytes, uint64_t bytes)
{
	struct cache *cache = container->cache;
	const struct device *device = map_extent_at(&container->map, offset_bytes)->device;
	struct staging_account *account =
		target_is_behind(container, offset_bytes) ? NULL : account_of(cache, device);
	struct list *queue = NULL;

	if (account)
		queue = awaited ? &account->awaited_waiters : &account->waiters;
	/* The source's other containers need not wait for a move's target. */
	if (waiter && waiter->queue != queue)
		staging_stop_waiting(waiter);
	if (!account)
		return NULL;

	uint64_t staged_bytes = device_status(device).staged_bytes;
	uint64_t awaited_bytes = min_u64(account->awaited_bytes, staged_bytes);
	uint64_t held_bytes = awaited ? awaited_bytes : staged_bytes - awaited_bytes;
	bool fits = !held_bytes || held_bytes + bytes <= staging_share_bytes(cache);
	bool is_next = list_empty(queue) || (waiter && queue->next == &waiter->link);
	struct buffer *buffer = fits && is_next ? get_or_allocate(&cache->staging, bytes) : NULL;

	if (buffer && awaited)
		buffer_charge(buffer, &account->awaited_bytes);
	if (waiter && buffer) {
		staging_stop_waiting(waiter);
	} else if (waiter && !waiter->queue) {
		waiter->loop = cache->loop;
		waiter->queue = queue;
		list_append(queue, &waiter->link);
	}
	return buffer;
}
