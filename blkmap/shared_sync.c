/*
 * The sync behind device_ask_sync(): one operation of the device's own, which all askers share.
 *
 * It is queued in one asker's name, and nobody else waits at that one's priority. Another owner
 * queues a sync of its own, and whichever is sent first covers both, as in any group commit.
 */
#include "blkmap/base_device.h"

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
	else if (io->io.origin.owner != sync->io.io.origin.owner)
		queue_submit(&base->layer, io);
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
	if (sync->asked > sync->ended)
		begin(base);
	list_take(&waiting, &sync->waiting);
	while (!list_empty(&waiting))
		answer(base, list_pop(&waiting, struct device_io, task.link));
}

void shared_sync_ask(struct layer *layer, uint64_t ticket, struct io_origin origin)
{
	struct shared_sync *sync = &base_of(layer->device)->shared_sync;

	sync->asked = ticket;
	sync->last_asker = origin;
	if (sync->begun == sync->ended)
		begin(base_of(layer->device));
	else if (origin.owner != sync->io.io.origin.owner)
		sync->last_asker.usage = NULL; /* It may be answered and gone before the next. */
}

void shared_sync_await(struct layer *layer, uint64_t ticket, struct device_io *io)
{
	io->sync_through = ticket;
	answer(base_of(layer->device), io);
}

void shared_sync_init(struct shared_sync *sync)
{
	sync->io = (struct device_io){.io.op = IO_SYNC, .done = ended};
	list_init(&sync->waiting);
}
