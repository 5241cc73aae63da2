/*
 * Backends on Ceph, through librbd's asynchronous calls. librbd's threads collect the finished
 * commands and signal an eventfd, which the loop polls. Allocation status has only a blocking
 * call, and runs on a helper thread.
 *
 * librbd reconnects and resends by itself, so an outage shows only as delay, and the one loss
 * ever reported is that of the lock.
 */
#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "blkmap/drivers/drivers.h"
#include "blkmap/drivers/rbd/lease.h"
#include "blkmap/drivers/rbd/session.h"

#define QUEUE_DEPTH 128

struct rbd_handle {
	struct driver_handle handle;
	struct image *image;
	int event_fd;
	struct loop_op events;
	struct worker *status_worker;
	struct lease lease;
	struct task *stopped; /* Set once we are leaving the loop. */
};

struct rbd_command {
	struct command command;
	struct job status;
	int64_t status_result;
};

static struct rbd_handle *rbd_of(struct driver_handle *handle)
{
	return container_of(handle, struct rbd_handle, handle);
}

static void finish(struct command *command, int64_t result)
{
	command_finish(command, lease_ended_by(command->handle, result) ? -ENOTCONN : result);
}

static void reap(rbd_completion_t completion)
{
	struct command *command = ceph.rbd_aio_get_arg(completion);
	int64_t result = ceph.rbd_aio_get_return_value(completion);

	ceph.rbd_aio_release(completion);
	/* Only a read counts its bytes. */
	if (result >= 0 && command->io.op != IO_READ)
		result = command->io.op == IO_SYNC ? 0 : (int64_t)command->io.length_bytes;
	finish(command, result);
}

static void leave(struct rbd_handle *rbd)
{
	worker_destroy(rbd->status_worker);
	if (image_is_snapshot(rbd->image))
		loop_defer(rbd->handle.loop, rbd->stopped);
	else
		lease_stop(&rbd->lease, rbd->stopped);
}

static void events_ready(struct loop_op *op, int result)
{
	struct rbd_handle *rbd = container_of(op, struct rbd_handle, events);
	rbd_completion_t completions[QUEUE_DEPTH];
	eventfd_t signals;
	int count;

	if (rbd->stopped) {
		leave(rbd);
		return;
	}
	/* The signal is cleared first, so that a completion that we miss raises it again. */
	eventfd_read(rbd->event_fd, &signals);
	count = ceph.rbd_poll_io_events(rbd->image->handle, completions, QUEUE_DEPTH);
	for (int i = 0; i < count; i++)
		reap(completions[i]);
	loop_poll(rbd->handle.loop, op, rbd->event_fd, POLLIN);
}

static void ask_status(struct job *job)
{
	struct rbd_command *running = container_of(job, struct rbd_command, status);
	struct command *command = &running->command;

	running->status_result = image_status(rbd_of(command->handle)->image, &command->io);
}

static void status_known(struct job *job)
{
	struct rbd_command *running = container_of(job, struct rbd_command, status);

	finish(&running->command, running->status_result);
}

static int send_command(const struct image *opened, const struct io *io,
			rbd_completion_t completion)
{
	uint64_t offset = io->offset_bytes, length = io->length_bytes;
	int flags = opened->has_write_cache ? LIBRADOS_OP_FLAG_FADVISE_FUA : 0;
	rbd_image_t image = opened->handle;

	switch (io->op) {
	case IO_READ:
		return ceph.rbd_aio_read(image, offset, length, (char *)io->data, completion);
	case IO_WRITE:
		return ceph.rbd_aio_write2(image, offset, length, (char *)io->data, completion,
					   flags);
	case IO_ZERO:
		if (opened->has_write_cache) /* It passes only plain writes through. */
			return -ENOTSUP;
		if (!(io->flags & IO_NO_HOLE))
			return ceph.rbd_aio_write_zeroes(image, offset, length, completion, 0, 0);
		if (io->flags & IO_FAST)
			return -ENOTSUP;
		return ceph.rbd_aio_write_zeroes(image, offset, length, completion,
						 RBD_WRITE_ZEROES_FLAG_THICK_PROVISION, 0);
	case IO_TRIM:
		return ceph.rbd_aio_discard(image, offset, length, completion);
	case IO_SYNC:
		return ceph.rbd_aio_flush(image, completion);
	case IO_STATUS:
	case IO_FORGET:
		break;
	}
	abort();
}

static void rbd_submit(struct command *command)
{
	struct rbd_command *running = container_of(command, struct rbd_command, command);
	struct rbd_handle *rbd = rbd_of(command->handle);
	rbd_completion_t completion;
	int err;

	if (command->io.op == IO_STATUS) {
		running->status = (struct job){.work = ask_status, .done = status_known};
		worker_submit(rbd->status_worker, &running->status);
		return;
	}
	err = ceph.rbd_aio_create_completion(command, NULL, &completion);
	if (!err) {
		err = send_command(rbd->image, &command->io, completion);
		if (err < 0)
			ceph.rbd_aio_release(completion);
	}
	if (err < 0)
		finish(command, err);
}

static int rbd_start(struct driver_handle *handle)
{
	struct rbd_handle *rbd = rbd_of(handle);
	int err;

	rbd->status_worker = worker_create(handle->loop);
	if (!rbd->status_worker)
		return -errno;
	err = image_is_snapshot(rbd->image) ? 0 : lease_start(&rbd->lease, handle, rbd->image);
	if (err)
		worker_destroy(rbd->status_worker);
	else
		loop_poll(handle->loop, &rbd->events, rbd->event_fd, POLLIN);
	return err;
}

static void rbd_stop(struct driver_handle *handle, struct task *stopped)
{
	struct rbd_handle *rbd = rbd_of(handle);

	rbd->stopped = stopped;
	loop_cancel(handle->loop, &rbd->events);
}

static void close_source(struct driver_handle *handle)
{
	struct rbd_handle *rbd = rbd_of(handle);

	if (rbd->image)
		ceph_session_close(rbd->image);
	if (rbd->event_fd >= 0)
		close(rbd->event_fd);
	free(rbd);
}

static int establish(struct rbd_handle *rbd, const struct device_config *config,
		     struct error *error)
{
	struct driver_handle *handle = &rbd->handle;
	int err;

	rbd->event_fd = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
	if (rbd->event_fd < 0)
		return error_set(error, -errno, "cannot make an eventfd: %m");
	err = ceph_session_open(config, &rbd->image, error);
	if (err)
		return err;
	err = ceph.rbd_set_image_notification(rbd->image->handle, rbd->event_fd,
					      EVENT_TYPE_EVENTFD);
	if (err < 0)
		return error_set(error, err, "librbd refuses an eventfd: %s", strerror(-err));

	rbd->events.done = events_ready;
	handle->size_bytes = rbd->image->size_bytes;
	handle->alignment_bytes = 1;
	handle->memory_alignment_bytes = 1;
	handle->max_transfer_bytes = 4 * MIB; /* librbd keeps a copy of each running write. */
	handle->depth = QUEUE_DEPTH;
	handle->latency_guess_ns = NS_PER_MS;
	handle->source_read_only = image_is_snapshot(rbd->image);
	handle->read_only = config->read_only || handle->source_read_only;
	handle->direct = true;
	memcpy(handle->identity, rbd->image->identity, sizeof(handle->identity));
	return 0;
}

static int open_source(const struct device_config *config, struct driver_handle **handle,
		       struct error *error)
{
	struct rbd_handle *rbd = calloc(1, sizeof(*rbd));
	int err;

	if (!rbd)
		return error_set(error, -ENOMEM, "out of memory");
	err = establish(rbd, config, error);
	if (err)
		close_source(&rbd->handle);
	else
		*handle = &rbd->handle;
	return err;
}

const struct driver rbd_driver = {
	.name = "rbd",
	.remote = true,
	.command_bytes = sizeof(struct rbd_command),
	.claims = rbd_source_claims,
	.open = open_source,
	.close = close_source,
	.start = rbd_start,
	.stop = rbd_stop,
	.submit = rbd_submit,
};
