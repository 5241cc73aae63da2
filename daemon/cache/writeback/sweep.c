/*
 * A pass goes through each device's blocks in offset order, from where it last gave up and round to
 * there again. It gives up only on a device that fails every write, which bounds the work that a
 * dead one causes. Since it resumes there, every block is tried in the end.
 */
#include "daemon/cache/writeback/sweep.h"

#include "daemon/cache/slots.h"

#define MAX_FAILURES BOUND(64, 2)
#define MAX_FAILING_NS (3 * NS_PER_S)

static const struct device *device_of(const struct cleaner *cleaner,
				      const struct writeback_queue *queue)
{
	return classes_device(&cleaner->container->classes, (uint32_t)(queue - cleaner->queues));
}

void sweep_note_write(const struct cleaner *cleaner, struct writeback_queue *queue, int err)
{
	queue->last_failed = err;
	if (!err)
		queue->failures = 0;
	else if (!queue->failures++)
		queue->failing_since_ns = loop_now_ns(cleaner->container->cache->loop);
}

/*
 * The server's own flush may be the last chance of the blocks that lie beyond a fault, and a disk
 * may take seconds over each bad sector.
 */
bool sweep_gives_up(const struct cleaner *cleaner, const struct writeback_queue *queue)
{
	static const uint64_t persistent_ns[PASS_COUNT] = {
		[PASS_MERGED] = MAX_FAILING_NS,
		[PASS_BLOCKS] = CLEANER_RETRY_LIMIT_NS,
		[PASS_SECTORS] = CLEANER_RETRY_LIMIT_NS / 4,
	};
	uint64_t failing_ns =
		loop_now_ns(cleaner->container->cache->loop) - queue->failing_since_ns;

	if (!queue->failures)
		return false;
	if (!device_reachable(device_of(cleaner, queue)))
		return true;
	if (cleaner->sweep <= cleaner->persistent_sweep)
		return failing_ns >= persistent_ns[cleaner->pass];
	return failing_ns >= MAX_FAILING_NS || queue->failures >= MAX_FAILURES;
}

/* A device may take long over each failure, so after one it gets one write at a time. */
static bool has_room(const struct cleaner *cleaner, const struct writeback_queue *queue)
{
	if (queue->in_flight && (queue->last_failed || cleaner->pass == PASS_SECTORS))
		return false;
	return queue->in_flight < SWEEP_BATCHES - cleaner->in_flight;
}

/* The first block of the set from `block` on that begins on the device, or BLOCK_NONE. */
static uint64_t next_block_on(const struct cleaner *cleaner, const struct block_set *set,
			      const struct device *device, uint64_t block)
{
	const struct container *container = cleaner->container;

	while ((block = block_set_next(cleaner_nodes(cleaner), set, block)) != BLOCK_NONE) {
		const struct extent *extent =
			map_extent_at(&container->map, block_offset(container, block));
		uint64_t last_bytes = extent->start_bytes + extent->length_bytes - 1;

		if (extent->device == device)
			break;
		block = (last_bytes >> container->cache->block_shift) + 1;
	}
	return block;
}

/* False if it must ask for a buffer again. */
static bool start_batches(struct cleaner *cleaner, struct writeback_queue *queue)
{
	const struct container *container = cleaner->container;
	uint64_t *cursor_bytes = &queue->cursor_bytes[cleaner->pass];

	while (has_room(cleaner, queue) && !sweep_gives_up(cleaner, queue)) {
		uint64_t block =
			next_block_on(cleaner, &cleaner->sweeping, device_of(cleaner, queue),
				      *cursor_bytes >> container->cache->block_shift);

		if (block != BLOCK_NONE) {
			if (!batch_start(cleaner, queue,
					 max_u64(block_offset(container, block), *cursor_bytes)))
				return queue->in_flight || staging_is_behind_others(&queue->waiter);
		} else if (queue->in_flight || !*cursor_bytes) {
			break; /* What lies behind may belong to a batch that waits for its lock. */
		} else {
			*cursor_bytes = 0;
		}
	}
	staging_stop_waiting(&queue->waiter);
	return true;
}

enum pass_state sweep_start_batches(struct cleaner *cleaner)
{
	const struct container *container = cleaner->container;
	bool starved = false, queued = false;

	for (uint32_t i = 0; i < classes_count(&container->classes); i++) {
		if (classes_is_duplicate(&container->classes, i))
			staging_stop_waiting(&cleaner->queues[i].waiter);
		else
			starved |= !start_batches(cleaner, &cleaner->queues[i]);
		queued |= staging_is_behind_others(&cleaner->queues[i].waiter);
	}
	if (starved)
		return PASS_NEEDS_BUFFER;
	return cleaner->in_flight || queued ? PASS_WRITING : PASS_OVER;
}

static void refill(struct cleaner *cleaner, struct writeback_queue *queue)
{
	const struct device *device = device_of(cleaner, queue);
	struct block_set *waiting = &cleaner->waiting;

	for (uint64_t block = 0;
	     (block = next_block_on(cleaner, waiting, device, block)) != BLOCK_NONE; block++) {
		block_set_remove(cleaner_nodes(cleaner), waiting, block);
		block_set_add(cleaner_nodes(cleaner), &cleaner->sweeping, block);
		queue->refilled_in_sweep = cleaner->sweep;
	}
}

/* Only while some queue is still at its first blocks, or the sweep might never end. */
void sweep_refill_idle_queues(struct cleaner *cleaner)
{
	const struct container *container = cleaner->container;
	bool held_up = false;

	for (uint32_t i = 0; i < classes_count(&container->classes); i++)
		held_up |= cleaner->queues[i].in_flight &&
			   cleaner->queues[i].refilled_in_sweep != cleaner->sweep;
	for (uint32_t i = 0; held_up && i < classes_count(&container->classes); i++)
		if (!cleaner->queues[i].in_flight && !classes_is_duplicate(&container->classes, i))
			refill(cleaner, &cleaner->queues[i]);
}

void sweep_stop_waiting(struct cleaner *cleaner)
{
	for (uint32_t i = 0; i < classes_count(&cleaner->container->classes); i++)
		staging_stop_waiting(&cleaner->queues[i].waiter);
}
