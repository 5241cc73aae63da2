/* A device's own sync, for those who share it and for itself when its writes have stopped. */
#include "blkmap/base_device.h"

#define IDLE_NS NS_PER_S

static void begin(struct base_device *base)
{
	struct shared_sync *sync = &base->shared_sync;

	sync->begun = sync->asked;
	sync->io.io.origin = sync->last_asker;
	queue_submit(&base->layer, &sync->io);
}

static void answer(struct base_device *base, struct device_io *io)
{
	struct shared_sync *sync = &base->shared_sync;
	uint64_t ticket = io->sync_through;

	if (ticket <= sync->succeeded)
		device_complete(&base->device, io, base->latched ? -EIO : 0);
	else if (ticket <= sync->ended)
		device_complete(&base->device, io, sync->err);
	else
		list_append(&sync->waiting, &io->task.link);
}

static void ended(struct device_io *io, int err)
{
	struct base_device *base = container_of(io, struct base_device, shared_sync.io);
	struct shared_sync *sync = &base->shared_sync;
	struct list waiting;

	if (!err)
		sync->succeeded = sync->begun;
	if (base->stopped) /* Another would outlive the device. */
		sync->begun = sync->asked;
	sync->ended = sync->begun;
	sync->err = err ? err : -ESHUTDOWN;
	list_take(&waiting, &sync->waiting);
	while (!list_empty(&waiting))
		answer(base, list_pop(&waiting, struct device_io, task.link));
	if (sync->asked > sync->ended)
		begin(base);
}

void shared_sync_ask(struct layer *layer, uint64_t ticket, struct io_origin origin)
{
	struct shared_sync *sync = &base_of(layer->device)->shared_sync;

	sync->asked = ticket;
	sync->last_asker = origin;
	if (sync->begun == sync->ended)
		begin(base_of(layer->device));
}

void shared_sync_await(struct layer *layer, uint64_t ticket, struct device_io *io)
{
	io->sync_through = ticket;
	answer(base_of(layer->device), io);
}

static void idle_sync_ended(struct device_io *io, int err)
{
	io->done = NULL;
}

static void idle_over(struct timer *timer)
{
	struct base_device *base = container_of(timer, struct base_device, shared_sync.idle);
	struct device_io *io = &base->shared_sync.idle_io;
	struct loop *loop = base->device.loop;
	uint64_t idle_ns = io->done ? 0 : loop_now_ns(loop) - base->shared_sync.changed_ns;

	if (base->changes <= base->synced_changes || base->stopped)
		return;
	if (idle_ns < IDLE_NS) {
		loop_arm(loop, timer, IDLE_NS - idle_ns);
	} else {
		*io = (struct device_io){.io = {.op = IO_SYNC, .origin.purpose = IO_FOR_DEVICE},
					 .done = idle_sync_ended};
		queue_submit(&base->layer, io);
	}
}

/*
 * A server may hang up on an idle client, which would put its unsynced writes in doubt. One that
 * cannot sync would only seem to have removed that doubt.
 */
void shared_sync_note_change(struct base_device *base)
{
	struct shared_sync *sync = &base->shared_sync;

	if (base->changes <= base->synced_changes || base->stopped)
		return;
	if (!base->driver->abort || base->device.cannot_sync) /* Only a connection has `abort`. */
		return;
	sync->changed_ns = loop_now_ns(base->device.loop);
	if (!timer_armed(&sync->idle))
		loop_arm(base->device.loop, &sync->idle, IDLE_NS);
}

void shared_sync_init(struct shared_sync *sync)
{
	sync->io = (struct device_io){.io.op = IO_SYNC, .done = ended};
	sync->idle.fire = idle_over;
	list_init(&sync->waiting);
}
