/*
 * A pass goes through each device's blocks in offset order, from where it last gave up and round
 * to there again. It gives up only on a device that takes nothing, which bounds the work that a
 * dead one causes. Since it resumes there, every block has its turn in the end.
 */
#include "daemon/cache/writeback/sweep.h"

#include "daemon/cache/classes.h"
#include "daemon/cache/slots.h"

#define MAX_FAILURES BOUND(64, 2)
#define MAX_FAILING_NS (3 * NS_PER_S)

static const struct device *device_of(const struct cleaner *cleaner, const struct lane *lane)
{
	return cleaner->container->classes[lane - cleaner->lanes]->device;
}

void lane_note_write(const struct cleaner *cleaner, struct lane *lane, int err)
{
	lane->refusing = err;
	if (!err)
		lane->failures = 0;
	else if (!lane->failures++)
		lane->failing_since_ns = loop_now_ns(cleaner->container->cache->loop);
}

/*
 * The server's own flush may be the last chance of the blocks that lie beyond a fault, and a disk
 * may take seconds over each bad sector.
 */
bool lane_gives_up(const struct cleaner *cleaner, const struct lane *lane)
{
	static const uint64_t thorough_ns[PASS_COUNT] = {
		[PASS_JOINED] = MAX_FAILING_NS,
		[PASS_BLOCKS] = CLEANER_PATIENCE_NS,
		[PASS_SECTORS] = CLEANER_PATIENCE_NS / 4,
	};
	uint64_t failing_ns = loop_now_ns(cleaner->container->cache->loop) - lane->failing_since_ns;

	if (!lane->failures)
		return false;
	if (!device_reachable(device_of(cleaner, lane)))
		return true;
	if (cleaner->sweep <= cleaner->thorough_sweep)
		return failing_ns >= thorough_ns[cleaner->pass];
	return failing_ns >= MAX_FAILING_NS || lane->failures >= MAX_FAILURES;
}

/* A device may take long over each refusal, so it gets no queue of them. */
static bool has_room(const struct cleaner *cleaner, const struct lane *lane)
{
	if (lane->running && (lane->refusing || cleaner->pass == PASS_SECTORS))
		return false;
	return lane->running < SWEEP_RUNS - cleaner->running;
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

/* False for want of a buffer. */
static bool start_runs(struct cleaner *cleaner, struct lane *lane)
{
	const struct container *container = cleaner->container;
	uint64_t *cursor_bytes = &lane->cursor_bytes[cleaner->pass];

	while (has_room(cleaner, lane) && !lane_gives_up(cleaner, lane)) {
		uint64_t block =
			next_block_on(cleaner, &cleaner->sweeping, device_of(cleaner, lane),
				      *cursor_bytes >> container->cache->block_shift);

		if (block != BLOCK_NONE) {
			if (!run_start(cleaner, lane,
				       max_u64(block_offset(container, block), *cursor_bytes)))
				return lane->running;
		} else if (lane->running || !*cursor_bytes) {
			break; /* What lies behind may belong to a run that waits for its lock. */
		} else {
			*cursor_bytes = 0;
		}
	}
	staging_leave(&lane->place);
	return true;
}

enum pass_state sweep_start_runs(struct cleaner *cleaner)
{
	const struct container *container = cleaner->container;
	bool starved = false;

	for (uint32_t i = 0; i < container->class_count; i++) {
		if (class_is_duplicate(container->classes[i]))
			staging_leave(&cleaner->lanes[i].place);
		else
			starved |= !start_runs(cleaner, &cleaner->lanes[i]);
	}
	if (starved)
		return PASS_NEEDS_BUFFER;
	return cleaner->running ? PASS_WRITING : PASS_OVER;
}

static void refill(struct cleaner *cleaner, struct lane *lane)
{
	const struct device *device = device_of(cleaner, lane);
	struct block_set *waiting = &cleaner->waiting;

	for (uint64_t block = 0;
	     (block = next_block_on(cleaner, waiting, device, block)) != BLOCK_NONE; block++) {
		block_set_remove(cleaner_nodes(cleaner), waiting, block);
		block_set_add(cleaner_nodes(cleaner), &cleaner->sweeping, block);
		lane->refilled_in_sweep = cleaner->sweep;
	}
}

/* Only while some lane is still at its first blocks, or the sweep might never end. */
void sweep_refill_idle_lanes(struct cleaner *cleaner)
{
	const struct container *container = cleaner->container;
	bool held_up = false;

	for (uint32_t i = 0; i < container->class_count; i++)
		held_up |= cleaner->lanes[i].running &&
			   cleaner->lanes[i].refilled_in_sweep != cleaner->sweep;
	for (uint32_t i = 0; held_up && i < container->class_count; i++)
		if (!cleaner->lanes[i].running && !class_is_duplicate(container->classes[i]))
			refill(cleaner, &cleaner->lanes[i]);
}

void sweep_leave_line(struct cleaner *cleaner)
{
	for (uint32_t i = 0; i < cleaner->container->class_count; i++)
		staging_leave(&cleaner->lanes[i].place);
}
