/*
 * A run is written from a copy, so that clients can go on changing its blocks. It takes one write,
 * except in the last pass. There it is one block, and goes in pieces that halve with each failure
 * and double with each success, so that only the sectors that fail by themselves are left out.
 */
#include "daemon/cache/writeback/sweep.h"

#include <string.h>

#include "daemon/cache/slots.h"

#define MAX_RUN_BYTES BOUND(MIB, 16 * KIB)
#define LEAST_SECTOR_BYTES 512

static uint64_t run_end_block(const struct cleaner *cleaner, uint64_t block, uint64_t limit_block)
{
	while (block < limit_block &&
	       block_set_has(cleaner_nodes(cleaner), &cleaner->sweeping, block))
		block++;
	return block;
}

static uint64_t run_end_bytes(const struct run *run)
{
	const struct container *container = run->cleaner->container;

	return min_u64(block_offset(container, run->end_block), container->map.size_bytes);
}

static void run_end(struct run *run)
{
	struct cleaner *cleaner = run->cleaner;
	struct container *container = cleaner->container;

	range_unlock(&container->locks, &run->lock);
	buffer_put(run->buffer);
	list_append(&cleaner->idle, &run->link);
	cleaner->running--;
	run->lane->running--;
	cleaner_wake(container);
	container_release(container);
}

static void make_clean(struct container *container, uint64_t block)
{
	slot_id slot = slot_peek(container, block);

	if (cache_modes[container->settings.mode].admits_reads)
		cleaner_mark_clean(container, slot);
	else
		slot_drop(container, slot);
}

static void run_finish(struct run *run, bool written)
{
	struct cleaner *cleaner = run->cleaner;
	struct container *container = cleaner->container;
	struct block_pool *nodes = cleaner_nodes(cleaner);

	for (uint64_t block = run->first_block; block < run->end_block; block++) {
		/* After a move the block may be another lane's, whose refill may have taken it. */
		bool dirtied_again = block_set_has(nodes, &cleaner->waiting, block) ||
				     block_set_has(nodes, &cleaner->sweeping, block);

		if (!written) {
			block_set_remove(nodes, &cleaner->waiting, block);
			block_set_remove(nodes, &cleaner->sweeping, block);
			block_set_add(nodes, &cleaner->refused, block);
		} else if (!dirtied_again) {
			make_clean(container, block);
		}
	}
	/* A dead device fails writes at once, and a whole sweep of them would keep the loop. */
	if (!written)
		loop_yield(container->cache->loop, &cleaner->work);
	run_end(run);
}

static void write_next(struct run *run, uint64_t bytes,
		       void (*done)(struct transfer *transfer, int err))
{
	struct container *container = run->cleaner->container;
	struct io io = {
		.op = IO_WRITE,
		.origin = container_origin(container, IO_FOR_WRITEBACK),
		.offset_bytes = run->next_bytes,
		.length_bytes = min_u64(bytes, run_end_bytes(run) - run->next_bytes),
		.data = run->buffer->data +
			(run->next_bytes - block_offset(container, run->first_block)),
		.buffer = run->buffer,
	};

	run->length_bytes = io.length_bytes;
	transfer_start(&run->transfer, container, io, done);
}

static void note_write(struct run *run, int err)
{
	lane_note_write(run->cleaner, run->lane, err);
	if (err)
		run->cleaner->err = err;
}

static void whole_written(struct transfer *transfer, int err)
{
	struct run *run = container_of(transfer, struct run, transfer);

	note_write(run, err);
	run_finish(run, !err);
}

/* How much of the device's sector lies ahead, or the whole sectors that `bytes` reach. */
static uint64_t piece_bytes(const struct run *run, uint64_t bytes)
{
	const struct extent *extent = map_extent_at(&run->cleaner->container->map, run->next_bytes);
	uint64_t sector_bytes =
		max_u64(device_status(extent->device).alignment_bytes, LEAST_SECTOR_BYTES);
	uint64_t into_bytes = run->next_bytes - extent->start_bytes;
	uint64_t at = extent->device_offset_bytes + into_bytes;

	return min_u64(align_down(at + max_u64(bytes, sector_bytes), sector_bytes) - at,
		       extent->length_bytes - into_bytes);
}

static void piece_written(struct transfer *transfer, int err)
{
	struct run *run = container_of(transfer, struct run, transfer);
	struct lane *lane = run->lane;

	note_write(run, err);
	lane->piece_bytes = err ? run->length_bytes / 2 : 2 * run->length_bytes;
	if (!err || run->length_bytes <= piece_bytes(run, 0)) {
		run->incomplete |= err != 0;
		run->next_bytes += run->length_bytes;
	}
	if (run->next_bytes == run_end_bytes(run)) {
		run_finish(run, !run->incomplete);
	} else if (lane_gives_up(run->cleaner, lane)) {
		lane->cursor_bytes[PASS_SECTORS] = run->next_bytes;
		run_finish(run, false);
	} else {
		write_next(run, piece_bytes(run, lane->piece_bytes), piece_written);
	}
}

/* A lane with no write running stands in line, or a busy one on its device would keep it out. */
static struct buffer *buffer_for(struct container *container, struct lane *lane, uint64_t first,
				 uint64_t end)
{
	return staging_for(container, lane->running ? NULL : &lane->place,
			   block_offset(container, first), block_offset(container, end - first));
}

static void run_locked(struct task *task)
{
	struct run *run = container_of(task, struct run, lock.granted);
	struct cleaner *cleaner = run->cleaner;
	struct container *container = cleaner->container;
	const struct cache *cache = container->cache;

	/* The lock's last holder may have trimmed or stored some. The pass returns for the rest. */
	run->end_block = run_end_block(cleaner, run->first_block, run->end_block);
	if (!run->buffer && run->end_block > run->first_block)
		run->buffer = buffer_for(container, run->lane, run->first_block, run->end_block);
	if (!run->buffer) {
		run_end(run);
		return;
	}
	for (uint64_t block = run->first_block; block < run->end_block; block++) {
		memcpy(run->buffer->data + block_offset(container, block - run->first_block),
		       slot_data(cache, slot_peek(container, block)), cache->config.block_bytes);
		block_set_remove(cleaner_nodes(cleaner), &cleaner->sweeping, block);
	}
	if (cleaner->pass != PASS_SECTORS)
		write_next(run, UINT64_MAX, whole_written);
	else if (run->next_bytes < run_end_bytes(run))
		write_next(run, piece_bytes(run, run->lane->piece_bytes), piece_written);
	else
		run_finish(run, false); /* The container has shrunk since the pass gave up here. */
}

/* A run stays on one device, so that another's fault cannot hold it back. */
static uint64_t run_limit_block(const struct container *container, uint64_t first)
{
	const struct cache *cache = container->cache;
	const struct extent *extent =
		map_extent_at(&container->map, block_offset(container, first));
	uint64_t extent_end = (extent->start_bytes + extent->length_bytes) >> cache->block_shift;
	uint64_t most_blocks =
		min_u64(MAX_RUN_BYTES, staging_share_bytes(cache)) >> cache->block_shift;

	return max_u64(min_u64(first + most_blocks, extent_end), first + 1);
}

bool run_start(struct cleaner *cleaner, struct lane *lane, uint64_t from_bytes)
{
	struct container *container = cleaner->container;
	uint64_t first = from_bytes >> container->cache->block_shift;
	uint64_t end = cleaner->pass == PASS_JOINED
			       ? run_end_block(cleaner, first, run_limit_block(container, first))
			       : first + 1;
	struct buffer *buffer = buffer_for(container, lane, first, end);

	if (!buffer)
		return false;

	struct run *run = list_pop(&cleaner->idle, struct run, link);

	container_hold(container);
	cleaner->running++;
	lane->running++;
	lane->cursor_bytes[cleaner->pass] = block_offset(container, end);
	run->cleaner = cleaner;
	run->lane = lane;
	run->buffer = buffer;
	run->first_block = first;
	run->end_block = end;
	run->next_bytes = from_bytes;
	run->incomplete = from_bytes > block_offset(container, first);
	run->lock = (struct range_lock){
		.granted.run = run_locked,
		.kind = LOCK_CLEAN,
		.range.first_block = first,
		.range.end_block = end,
	};
	if (range_lock(&container->locks, &run->lock)) {
		run_locked(&run->lock.granted);
	} else {
		/* The lock's holder may be hung, and other containers need buffers too. */
		buffer_put(run->buffer);
		run->buffer = NULL;
	}
	return true;
}
