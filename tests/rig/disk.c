/* The disk as a driver. It also asserts what the device layer promises to drivers. */
#include "tests/rig/disk.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct disk_command {
	struct command command;
	struct timer timer;
	struct list link;
	int64_t result;
};

static struct disk *disk_of(const struct disk_command *own)
{
	return container_of(own->command.handle, struct disk, handle);
}

static uint64_t some_time_ns(struct disk *disk)
{
	if (rng_chance(&disk->rng, disk->faults.hang))
		return DISK_TIMEOUT_NS + rng_below(&disk->rng, DISK_TIMEOUT_NS);
	return rng_below(&disk->rng, disk->latency_ns * (rng_chance(&disk->rng, 0.1) ? 8 : 1));
}

static void lose_write_cache(struct disk *disk)
{
	memcpy(disk->live, disk->durable, disk->size_bytes);
	disk->losses++;
}

void disk_disconnect(struct disk *disk, enum source_loss loss)
{
	disk->connected = false;
	lose_write_cache(disk);
	source_lost(&disk->handle, loss, "unplugged");
}

static int64_t report_holes(const struct disk *disk, const struct io *io, uint64_t bytes)
{
	static const uint8_t zeroes[512];
	uint64_t done = 0;

	while (done < bytes) {
		uint64_t step = min_u64(sizeof(zeroes), bytes - done);
		bool hole = !memcmp(disk->live + io->offset_bytes + done, zeroes, step);

		if (!allocation_add(io->allocation, step,
				    hole ? ALLOCATION_HOLE | ALLOCATION_ZERO : 0))
			break;
		done += step;
	}
	return (int64_t)done;
}

static int64_t carry_out(struct disk *disk, const struct io *io, uint64_t bytes)
{
	uint8_t *place = disk->live + io->offset_bytes;

	if (io->op == IO_STATUS)
		return report_holes(disk, io, bytes);
	if (io->op == IO_READ)
		memcpy(io->data, place, bytes);
	else if (io->op == IO_WRITE)
		memcpy(place, io->data, bytes);
	else
		memset(place, 0, bytes);
	return (int64_t)bytes;
}

static int64_t sync_disk(struct disk *disk)
{
	if (rng_chance(&disk->rng, disk->faults.sync_error)) {
		lose_write_cache(disk);
		return -EIO;
	}
	memcpy(disk->durable, disk->syncing, disk->size_bytes);
	return 0;
}

static int64_t take_effect(struct disk *disk, const struct io *io)
{
	const struct disk_faults *faults = &disk->faults;
	uint64_t part = align_down(rng_below(&disk->rng, io->length_bytes), disk->alignment_bytes);

	if (disk->connected && rng_chance(&disk->rng, faults->disconnect))
		disk_disconnect(disk, SOURCE_DISCONNECTED);
	if (!disk->connected)
		return -ENOTCONN;
	if (io->op == IO_SYNC)
		return sync_disk(disk);
	if (disk->bare && io->op != IO_READ && io->op != IO_WRITE)
		return -ENOTSUP;
	if (faults->bad_bytes && io->offset_bytes < faults->bad_offset_bytes + faults->bad_bytes &&
	    faults->bad_offset_bytes < io->offset_bytes + io->length_bytes)
		return -ENODATA;
	if (rng_chance(&disk->rng,
		       io_changes_data(io->op) ? faults->write_error : faults->read_error)) {
		carry_out(disk, io, part);
		return io_changes_data(io->op) ? -ENOSPC : -ENODATA; /* As for a bad sector. */
	}
	if (part && rng_chance(&disk->rng, faults->short_transfer))
		return carry_out(disk, io, part);
	return carry_out(disk, io, io->length_bytes);
}

static void complete(struct timer *timer)
{
	struct disk_command *own = container_of(timer, struct disk_command, timer);

	command_finish(&own->command, own->result);
}

static void land(struct timer *timer)
{
	struct disk_command *own = container_of(timer, struct disk_command, timer);
	struct disk *disk = disk_of(own);

	own->result = take_effect(disk, &own->command.io);
	own->timer.fire = complete;
	loop_arm(disk->handle.loop, timer, some_time_ns(disk));
}

static void schedule(struct disk_command *own)
{
	own->timer.fire = land;
	loop_arm(own->command.handle->loop, &own->timer, some_time_ns(disk_of(own)));
}

static void submit(struct command *command)
{
	struct disk_command *own = container_of(command, struct disk_command, command);
	struct disk *disk = disk_of(own);
	const struct io *io = &command->io;
	uint64_t end_bytes = io->offset_bytes + io->length_bytes;

	assert(end_bytes <= disk->size_bytes && io->offset_bytes % disk->alignment_bytes == 0);
	assert(end_bytes == disk->size_bytes || end_bytes % disk->alignment_bytes == 0);
	if (io->op == IO_READ || io->op == IO_WRITE)
		assert(io->length_bytes <= disk->max_transfer_bytes &&
		       (uintptr_t)io->data % disk->handle.memory_alignment_bytes == 0);
	if (io->op == IO_SYNC)
		memcpy(disk->syncing, disk->live, disk->size_bytes);
	if (disk->holds_writes && io_changes_data(io->op))
		list_append(&disk->held, &own->link);
	else
		schedule(own);
}

void disk_release_writes(struct disk *disk)
{
	disk->holds_writes = false;
	while (!list_empty(&disk->held))
		schedule(list_pop(&disk->held, struct disk_command, link));
}

static int open_disk(const struct device_config *config, struct driver_handle **handle,
		     struct error *error)
{
	struct disk *disk = container_of(config->driver, struct disk, driver);

	if (disk->absent)
		return error_set(error, -ENOENT, "it is absent");
	disk->handle = (struct driver_handle){
		.size_bytes = disk->size_bytes,
		.alignment_bytes = disk->alignment_bytes,
		.memory_alignment_bytes = (uint32_t)min_u64(disk->alignment_bytes, 512),
		.max_transfer_bytes = disk->max_transfer_bytes,
		.depth = disk->depth,
		.latency_guess_ns = disk->latency_ns,
	};
	*handle = &disk->handle;
	return 0;
}

static void close_disk(struct driver_handle *handle)
{
}

static int join(struct driver_handle *handle)
{
	container_of(handle, struct disk, handle)->connected = true;
	return 0;
}

static void leave(struct driver_handle *handle, struct task *stopped)
{
	loop_defer(handle->loop, stopped);
}

void disk_start(struct disk *disk, struct loop *loop, uint64_t seed)
{
	struct error error;
	struct device_config config = {
		.name = "disk",
		.source = "simulated",
		.timeout_ns = DISK_TIMEOUT_NS,
		.emulation = disk->emulation,
		.driver = &disk->driver,
	};

	disk->driver = (struct driver){
		.name = "simulated",
		.command_bytes = sizeof(struct disk_command),
		.open = open_disk,
		.close = close_disk,
		.start = join,
		.stop = leave,
		.submit = submit,
	};
	disk->rng.state = seed;
	disk->live = calloc(3, disk->size_bytes);
	assert(disk->live);
	disk->durable = disk->live + disk->size_bytes;
	disk->syncing = disk->durable + disk->size_bytes;
	list_init(&disk->held);
	if (device_open(&config, &disk->device, &error) || device_start(disk->device, loop, &error))
		abort();
}

static void mark_run(struct task *task)
{
	task->run = NULL;
}

void disk_stop(struct disk *disk)
{
	struct task stopped = {.run = mark_run};

	device_stop(disk->device, &stopped);
	while (stopped.run)
		loop_turn(disk->device->loop);
	device_close(disk->device);
	free(disk->live);
}
