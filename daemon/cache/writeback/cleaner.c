/* Keeps the count of dirty blocks, and decides when a sweep begins and what its end means. */
#include "daemon/cache/writeback/sweep.h"

#include <stdlib.h>

#include "daemon/cache/path.h"

#define MIN_BACKOFF_NS (50 * NS_PER_MS)
#define MAX_BACKOFF_NS NS_PER_S
#define REFILL_NS (250 * NS_PER_MS)

static struct loop *loop_of(const struct cleaner *cleaner)
{
	return cleaner->container->cache->loop;
}

/* Cleaning starts here, so that a burst still finds room. */
static uint64_t high_water_blocks(const struct cache *cache)
{
	return cache_dirty_max_blocks(cache) * 3 / 4 + 1;
}

/*
 * If others fill the dirty limit, as a hung backend may, a container still gets half of the rest.
 */
static bool is_under_pressure(const struct container *container)
{
	const struct cache *cache = container->cache;

	return cache->dirty_blocks >= high_water_blocks(cache) &&
	       cache->dirty_blocks + container->dirty_blocks >= cache_dirty_max_blocks(cache);
}

void cleaner_wake(struct container *container)
{
	loop_defer(container->cache->loop, &container->cleaner->work);
}

void cleaners_wake(struct cache *cache)
{
	list_for_each (container, &cache->containers, struct container, link)
		if (container->dirty_blocks)
			cleaner_wake(container);
}

static void add_waiting(struct cleaner *cleaner, uint64_t block)
{
	if (block_set_empty(&cleaner->waiting)) {
		cleaner->waiting_since_ns = loop_now_ns(loop_of(cleaner));
		cleaner_wake(cleaner->container);
	}
	block_set_add(cleaner_nodes(cleaner), &cleaner->waiting, block);
}

static void notify_dirtiness(const struct container *container)
{
	list_for_each (observer, &container->cache->observers, struct cache_observer, link)
		if (observer->dirtiness)
			observer->dirtiness(observer, container);
}

void cleaner_mark_dirty(struct container *container, slot_id slot, uint64_t block)
{
	struct cache *cache = container->cache;
	struct cleaner *cleaner = container->cleaner;

	if (!slot_is_dirty(cache, slot)) {
		policy_hold(cache->policy, slot);
		if (!container->dirty_blocks++)
			notify_dirtiness(container);
		if (++cache->dirty_blocks == high_water_blocks(cache))
			cleaners_wake(cache);
		else if (!cleaner->active && is_under_pressure(container))
			cleaner_wake(container);
	} else if (block_set_has(cleaner_nodes(cleaner), &cleaner->sweeping, block) ||
		   block_set_has(cleaner_nodes(cleaner), &cleaner->failed, block)) {
		return; /* It has yet to be copied. */
	}
	add_waiting(cleaner, block);
}

void cleaner_mark_clean(struct container *container, slot_id slot)
{
	policy_release(container->cache->policy, slot);
	if (!--container->dirty_blocks)
		notify_dirtiness(container);
	container->cache->dirty_blocks--;
	throttle_note_cleaned(container);
	limit_enforce(container);
}

void cleaner_forget(struct container *container, slot_id slot)
{
	struct cleaner *cleaner = container->cleaner;
	uint64_t block = key_block(policy_key(container->cache->policy, slot));

	block_set_remove(cleaner_nodes(cleaner), &cleaner->waiting, block);
	block_set_remove(cleaner_nodes(cleaner), &cleaner->sweeping, block);
	block_set_remove(cleaner_nodes(cleaner), &cleaner->failed, block);
	cleaner_mark_clean(container, slot);
	cleaner_wake(container);
}

uint64_t cleaner_next_dirty(const struct container *container, uint64_t from)
{
	const struct cleaner *cleaner = container->cleaner;
	const struct block_pool *nodes = cleaner_nodes(cleaner);

	return min_u64(block_set_next(nodes, &cleaner->waiting, from),
		       min_u64(block_set_next(nodes, &cleaner->sweeping, from),
			       block_set_next(nodes, &cleaner->failed, from)));
}

bool cleaner_is_failing(const struct container *container)
{
	return container->cleaner->err;
}

uint64_t container_oldest_dirty_ns(const struct container *container)
{
	const struct cleaner *cleaner = container->cleaner;

	if (!container->dirty_blocks)
		return 0;
	return loop_clock_ns(loop_of(cleaner)) -
	       (cleaner->active ? cleaner->sweeping_since_ns : cleaner->waiting_since_ns);
}

void cleaner_flush(struct request *request)
{
	struct cleaner *cleaner = request->container->cleaner;

	if (!request->container->dirty_blocks || request->flags & REQUEST_AFTER_WRITEBACK) {
		request_sync(request, 0);
		return;
	}
	/* A sweep that has met a fault may have given up on blocks that could be written by now. */
	request->sweep = cleaner->sweep + (cleaner->err || !block_set_empty(&cleaner->waiting));
	list_append(&cleaner->flushes, &request->link);
	if (request->flags & REQUEST_INTERNAL)
		cleaner->persistent_sweep = request->sweep;
	timer_cancel(&cleaner->backoff); /* The fault may be over. */
	cleaner_wake(request->container);
}

static void complete_flushes(struct cleaner *cleaner)
{
	list_for_each (request, &cleaner->flushes, struct request, link) {
		if (request->sweep > cleaner->sweep)
			continue;
		list_remove(&request->link);
		request_sync(request, cleaner->err);
	}
}

static void back_off(struct cleaner *cleaner)
{
	cleaner->backoff_ns =
		min_u64(max_u64(2 * cleaner->backoff_ns, MIN_BACKOFF_NS), MAX_BACKOFF_NS);
	loop_arm(loop_of(cleaner), &cleaner->backoff, cleaner->backoff_ns);
}

static void start_own_sync(struct cleaner *cleaner);

static void synced(struct request *request, int err)
{
	struct cleaner *cleaner = container_of(request, struct cleaner, sync);

	(void)err; /* The device has latched it, or else still knows that it is not synced. */
	cleaner->syncing = false;
	request_release(request);
	if (cleaner->sync_again)
		start_own_sync(cleaner);
}

/* Cleaned blocks can be evicted, and then only a sync stands between them and a lost connection. */
static void start_own_sync(struct cleaner *cleaner)
{
	cleaner->sync_again = cleaner->syncing;
	if (cleaner->syncing || container_is_closing(cleaner->container))
		return;
	cleaner->syncing = true;
	cleaner->sync = (struct request){
		.container = cleaner->container,
		.type = REQUEST_FLUSH,
		.flags = REQUEST_INTERNAL | REQUEST_AFTER_WRITEBACK,
		.done = synced,
	};
	request_submit(&cleaner->sync);
}

static void begin_pass(struct cleaner *cleaner, enum pass pass)
{
	cleaner->pass = pass;
	for (uint32_t i = 0; i < classes_count(&cleaner->container->classes); i++)
		cleaner->queues[i].failures = 0;
	cleaner_wake(cleaner->container);
}

static void begin_sweep(struct cleaner *cleaner)
{
	cleaner->active = true;
	cleaner->sweep++;
	cleaner->sweeping = cleaner->waiting;
	cleaner->sweeping_since_ns = cleaner->waiting_since_ns;
	cleaner->waiting = (struct block_set){0};
	if (classes_count(&cleaner->container->classes) > 1)
		loop_arm(loop_of(cleaner), &cleaner->refill, REFILL_NS);
	begin_pass(cleaner, PASS_MERGED);
}

static void end_sweep(struct cleaner *cleaner)
{
	cleaner->active = false;
	timer_cancel(&cleaner->refill);
	if (block_set_empty(&cleaner->sweeping)) {
		cleaner->err = 0;
		cleaner->backoff_ns = 0;
	} else {
		assert(cleaner->err);
		block_set_merge(cleaner_nodes(cleaner), &cleaner->sweeping, &cleaner->waiting);
		cleaner->waiting = cleaner->sweeping;
		cleaner->waiting_since_ns = cleaner->sweeping_since_ns;
		cleaner->sweeping = (struct block_set){0};
	}
	complete_flushes(cleaner);
	if (cleaner->err && list_empty(&cleaner->flushes))
		back_off(cleaner);
}

static void end_pass(struct cleaner *cleaner)
{
	block_set_merge(cleaner_nodes(cleaner), &cleaner->sweeping, &cleaner->failed);
	if (block_set_empty(&cleaner->sweeping) || cleaner->pass + 1 == PASS_COUNT)
		end_sweep(cleaner);
	else
		begin_pass(cleaner, cleaner->pass + 1);
	start_own_sync(cleaner);
}

static uint64_t until_due_ns(const struct cleaner *cleaner)
{
	const struct container *container = cleaner->container;
	const struct cache *cache = container->cache;
	uint64_t age_ns = loop_clock_ns(cache->loop) - cleaner->waiting_since_ns;

	if (cleaner->err || throttle_has_writes(&container->throttle) ||
	    !cache_modes[container->settings.mode].defers_writes || is_under_pressure(container) ||
	    container->dirty_blocks > limit_blocks(&container->limit))
		return 0;
	return cache->config.dirty_age_ns - min_u64(age_ns, cache->config.dirty_age_ns);
}

static void begin_sweep_when_due(struct cleaner *cleaner)
{
	bool flushing = !list_empty(&cleaner->flushes);

	if (!flushing && block_set_empty(&cleaner->waiting)) {
		cleaner->err = 0;
	} else if (flushing || !until_due_ns(cleaner)) {
		begin_sweep(cleaner);
	} else {
		loop_arm(loop_of(cleaner), &cleaner->wakeup, until_due_ns(cleaner));
	}
}

static void advance(struct cleaner *cleaner)
{
	enum pass_state state = cleaner->active ? sweep_start_batches(cleaner) : PASS_OVER;

	if (state == PASS_NEEDS_BUFFER)
		loop_arm(loop_of(cleaner), &cleaner->wakeup, STAGING_RETRY_NS);
	else if (state == PASS_OVER && cleaner->active)
		end_pass(cleaner);
	if (!cleaner->active && !timer_armed(&cleaner->backoff))
		begin_sweep_when_due(cleaner);
}

static void await_batches(struct cleaner *cleaner)
{
	for (size_t i = 0; i < SWEEP_BATCHES; i++)
		if (range_lock_in_use(&cleaner->batches[i].lock))
			range_lock_await(&cleaner->batches[i].lock);
}

static void work(struct task *task)
{
	struct cleaner *cleaner = container_of(task, struct cleaner, work);
	struct container *container = cleaner->container;
	bool was_awaited = cleaner->awaited;

	cleaner->awaited =
		!list_empty(&cleaner->flushes) || throttle_has_writes(&container->throttle);
	if (cleaner->awaited && !was_awaited && cleaner->in_flight)
		await_batches(cleaner);
	timer_cancel(&cleaner->wakeup);
	if (container_is_closing(container) && !cleaner->awaited)
		sweep_stop_waiting(cleaner);
	else
		advance(cleaner);
	throttle_wake(container);
}

static void wakeup_due(struct timer *timer)
{
	cleaner_wake(container_of(timer, struct cleaner, wakeup)->container);
}

/* A slow or hung device must not keep the others from the blocks that have become due since. */
static void refill_due(struct timer *timer)
{
	struct cleaner *cleaner = container_of(timer, struct cleaner, refill);

	if (!list_empty(&cleaner->flushes) || !until_due_ns(cleaner))
		sweep_refill_idle_queues(cleaner);
	loop_arm(loop_of(cleaner), timer, REFILL_NS);
	cleaner_wake(cleaner->container);
}

static void backoff_over(struct timer *timer)
{
	cleaner_wake(container_of(timer, struct cleaner, backoff)->container);
}

struct cleaner *cleaner_create(struct container *container)
{
	struct cleaner *cleaner = calloc(1, sizeof(*cleaner));

	if (!cleaner)
		return NULL;
	cleaner->container = container;
	cleaner->work.run = work;
	cleaner->wakeup.fire = wakeup_due;
	cleaner->refill.fire = refill_due;
	cleaner->backoff.fire = backoff_over;
	list_init(&cleaner->flushes);
	list_init(&cleaner->idle);
	for (size_t i = 0; i < SWEEP_BATCHES; i++)
		list_append(&cleaner->idle, &cleaner->batches[i].link);
	return cleaner;
}

void cleaner_destroy(struct cleaner *cleaner)
{
	if (!cleaner)
		return;
	sweep_stop_waiting(cleaner);
	task_cancel(&cleaner->work);
	timer_cancel(&cleaner->wakeup);
	timer_cancel(&cleaner->refill);
	timer_cancel(&cleaner->backoff);
	free(cleaner);
}
