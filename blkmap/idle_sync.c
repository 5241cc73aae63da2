/*
 * Syncs a remote source once its writes have stopped. A server may hang up on an idle client, which
 * would put its unsynced writes in doubt.
 */
#include "blkmap/base_device.h"

#define IDLE_NS NS_PER_S

static void idle_sync_ended(struct device_io *io, int err)
{
	io->done = NULL;
}

static void idle_over(struct timer *timer)
{
	struct base_device *base = container_of(timer, struct base_device, idle_sync.timer);
	struct device_io *io = &base->idle_sync.io;
	struct loop *loop = base->device.loop;
	uint64_t idle_ns = io->done ? 0 : loop_now_ns(loop) - base->idle_sync.changed_ns;

	if (!sync_is_needed(base) || sync_is_given_up(base) || base->stopped)
		return;
	if (idle_ns < IDLE_NS) {
		loop_arm(loop, timer, IDLE_NS - idle_ns);
	} else {
		*io = (struct device_io){.io = {.op = IO_SYNC, .origin.purpose = IO_FOR_DEVICE},
					 .done = idle_sync_ended};
		queue_submit(&base->layer, io);
	}
}

void idle_sync_schedule(struct base_device *base)
{
	struct idle_sync *sync = &base->idle_sync;

	if (!sync_is_needed(base) || base->stopped)
		return;
	/* Only a connection has `abort`. Without a real sync, the doubt would remain. */
	if (!base->driver->abort || base->device.cannot_sync)
		return;
	sync->changed_ns = loop_now_ns(base->device.loop);
	sync->timer.fire = idle_over;
	if (!timer_armed(&sync->timer))
		loop_arm(base->device.loop, &sync->timer, IDLE_NS);
}
