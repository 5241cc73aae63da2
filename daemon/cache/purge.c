/*
 * A scan walks downwards, because a shrinking cache moves blocks to lower slots. For the same
 * reason a purge joins a scan only at its start.
 */
#include "daemon/cache/purge.h"

#include "daemon/cache/slots.h"

#define SLICE BOUND(2048, 3)
#define PREFETCH_SLOTS 16
#define SLOTS_PER_LOOKUP 8 /* Going through slots in order is at least that much cheaper. */

static bool drop_if_due(const struct purge *purge, slot_id slot)
{
	bool due = purge->dirty_too || !slot_is_dirty(purge->container->cache, slot);

	if (due)
		slot_drop(purge->container, slot);
	return due;
}

static void look_up_slice(struct task *task)
{
	struct purge *purge = container_of(task, struct purge, task);
	struct container *container = purge->container;

	for (int step = 0; purge->left_blocks && container->cached_blocks; step++) {
		if (step == SLICE) {
			loop_yield(container->cache->loop, task);
			return;
		}

		slot_id slot = slot_peek(container, purge->first_block + --purge->left_blocks);

		if (slot != SLOT_NONE)
			drop_if_due(purge, slot);
	}
	purge->done(purge);
}

static void leave_scan(struct purge *purge)
{
	list_remove(&purge->link);
	task_cancel(&purge->task);
}

static void finish(struct purge *purge)
{
	leave_scan(purge);
	loop_defer(purge->container->cache->loop, &purge->task);
}

static void scan_slot(struct cache *cache, slot_id slot)
{
	block_key key = policy_key(cache->policy, slot);

	policy_prefetch(cache->policy, policy_key(cache->policy, slot - PREFETCH_SLOTS));
	if (key == KEY_NONE)
		return;

	struct container *owner = cache->by_id[key_container(key)];

	list_for_each (purge, &owner->scanned_purges, struct purge, link)
		if (key_block(key) >= purge->first_block && key_block(key) < purge->end_block &&
		    drop_if_due(purge, slot))
			break;
	while (!owner->cached_blocks && !list_empty(&owner->scanned_purges))
		finish(list_first(&owner->scanned_purges, struct purge, link));
}

static void scan_slice(struct task *task)
{
	struct cache *cache = container_of(task, struct cache, purge_scan.task);
	struct purge_scan *scan = &cache->purge_scan;

	if (list_empty(&scan->running)) {
		list_splice(&scan->running, &scan->waiting);
		list_for_each (purge, &scan->running, struct purge, task.link)
			list_append(&purge->container->scanned_purges, &purge->link);
		scan->left_slots = policy_slot_limit(cache->policy);
	}
	for (int step = 0; step < SLICE && scan->left_slots && !list_empty(&scan->running); step++)
		scan_slot(cache, --scan->left_slots);
	while (!scan->left_slots && !list_empty(&scan->running))
		finish(list_first(&scan->running, struct purge, task.link));
	if (!list_empty(&scan->running) || !list_empty(&scan->waiting))
		loop_yield(cache->loop, task);
}

void purge_scan_init(struct purge_scan *scan)
{
	list_init(&scan->running);
	list_init(&scan->waiting);
	scan->task.run = scan_slice;
}

static bool is_worth_a_scan(const struct container *container, uint64_t blocks)
{
	struct cache *cache = container->cache;
	struct purge_scan *scan = &cache->purge_scan;

	if (blocks >= container->map.size_bytes >> cache->block_shift) {
		if (scan->asked_ns != loop_now_ns(cache->loop))
			scan->asked_blocks = 0;
		scan->asked_ns = loop_now_ns(cache->loop);
		blocks = scan->asked_blocks += min_u64(blocks, POLICY_MAX_BLOCKS);
	}
	return blocks > policy_slot_limit(cache->policy) / SLOTS_PER_LOOKUP;
}

void purge_start(struct purge *purge)
{
	struct cache *cache = purge->container->cache;
	/* An empty container may get a block before the task runs, and the range may be endless. */
	uint64_t blocks =
		purge->container->cached_blocks ? purge->end_block - purge->first_block : 0;
	bool scans = blocks && is_worth_a_scan(purge->container, blocks);

	leave_scan(purge);
	purge->left_blocks = scans ? 0 : blocks;
	purge->task.run = look_up_slice;
	if (scans)
		list_append(&cache->purge_scan.waiting, &purge->task.link);
	loop_defer(cache->loop, scans ? &cache->purge_scan.task : &purge->task);
}
