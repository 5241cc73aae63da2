/* The disk as a driver. It also asserts what the device layer promises to drivers. */
#include "tests/rig/disk.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "tests/rig/log.h"

struct disk_command {
	struct command command;
	struct timer timer;
	struct list link;
	uint64_t sync_through;
	bool held, landed;
	int64_t result;
};

static struct disk *disk_of(const struct disk_command *own)
{
	return container_of(own->command.handle, struct disk, handle);
}

static void announce(struct disk *disk, enum fault fault)
{
	disk->has_lost |= fault == FAULT_LOSS;
	disk->observer->fault(disk->observer, disk, fault);
}

unsigned disk_lasting_faults(const struct disk *disk)
{
	bool silent = disk->hung || disk->holds_writes || !disk->connected;

	return (silent ? FAULT_IO : 0) | (disk->has_lost ? FAULT_LOSS : 0);
}

static uint64_t some_time_ns(struct disk *disk)
{
	if (!rng_chance(&disk->rng, disk->faults.hang))
		return rng_below(&disk->rng,
				 disk->latency_ns * (rng_chance(&disk->rng, 0.1) ? 8 : 1));
	disk->hung = true;
	announce(disk, FAULT_IO);
	return DISK_TIMEOUT_NS + rng_below(&disk->rng, DISK_TIMEOUT_NS);
}

static void lose_write_cache(struct disk *disk)
{
	trace("  disk %s loses its write cache", disk->name);
	disk->observer->losing(disk->observer, disk);
	media_lose_cache(&disk->media, &disk->rng, disk->survival);
}

void disk_disconnect(struct disk *disk, enum source_loss loss)
{
	disk->connected = false;
	disk->taken = loss == SOURCE_TAKEN;
	lose_write_cache(disk);
	announce(disk, FAULT_IO);
	source_lost(&disk->handle, loss, "unplugged");
}

static int64_t report_holes(const struct disk *disk, const struct io *io, uint64_t bytes)
{
	static const uint8_t zeroes[512];
	uint64_t done = 0;

	while (done < bytes) {
		uint64_t step = min_u64(sizeof(zeroes), bytes - done);
		bool hole = !memcmp(disk->media.live + io->offset_bytes + done, zeroes, step);

		if (!allocation_add(io->allocation, step,
				    hole ? ALLOCATION_HOLE | ALLOCATION_ZERO : 0))
			break;
		done += step;
	}
	return (int64_t)done;
}

static int64_t carry_out(struct disk *disk, const struct io *io, uint64_t bytes)
{
	if (io->op == IO_STATUS)
		return report_holes(disk, io, bytes);
	if (io->op != IO_READ && disk->changed_ns)
		disk->changed_ns = disk->epoch_ns + loop_now_ns(disk->handle.loop);
	if (io->op == IO_READ)
		memcpy(io->data, disk->media.live + io->offset_bytes, bytes);
	else if (io->op == IO_WRITE)
		media_write(&disk->media, io->offset_bytes, bytes, io->data);
	else if (io->op == IO_ZERO && io->flags & IO_NO_HOLE)
		media_write(&disk->media, io->offset_bytes, bytes, NULL);
	else
		media_punch(&disk->media, io->offset_bytes, bytes);
	return (int64_t)bytes;
}

static int64_t sync_disk(struct disk *disk, uint64_t through)
{
	if (disk->observer->syncing)
		disk->observer->syncing(disk->observer, disk);
	if (rng_chance(&disk->rng, disk->faults.sync_error)) {
		lose_write_cache(disk);
		return -EIO;
	}
	media_sync(&disk->media, through);
	return 0;
}

static int64_t take_effect(struct disk *disk, const struct disk_command *own)
{
	const struct io *io = &own->command.io;
	const struct disk_faults *faults = &disk->faults;
	uint64_t part = align_down(rng_below(&disk->rng, io->length_bytes), disk->alignment_bytes);

	if (disk->connected && rng_chance(&disk->rng, faults->disconnect))
		disk_disconnect(disk, SOURCE_DISCONNECTED);
	if (!disk->connected)
		return -ENOTCONN;
	if (io->op == IO_SYNC)
		return sync_disk(disk, own->sync_through);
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
	struct disk *disk = disk_of(own);
	enum io_op op = own->command.io.op;

	if (own->result < 0 && own->result != -ENOTSUP && own->result != -ENOTCONN)
		announce(disk, op == IO_SYNC	     ? FAULT_LOSS
			       : io_changes_data(op) ? FAULT_WRITE
						     : FAULT_IO);
	list_remove(&own->link);
	disk->hung &= !list_empty(&disk->running);
	command_finish(&own->command, own->result);
}

static void land(struct timer *timer)
{
	static const char *const op_names[] = {
		[IO_READ] = "read", [IO_WRITE] = "write", [IO_ZERO] = "zero",
		[IO_TRIM] = "trim", [IO_SYNC] = "sync",	  [IO_STATUS] = "status"};
	struct disk_command *own = container_of(timer, struct disk_command, timer);
	struct disk *disk = disk_of(own);
	const struct io *io = &own->command.io;

	own->result = take_effect(disk, own);
	own->landed = true;
	trace("  disk %s: %s %ju+%ju gives %jd", disk->name, op_names[io->op],
	      (uintmax_t)io->offset_bytes, (uintmax_t)io->length_bytes, (intmax_t)own->result);
	own->timer.fire = complete;
	loop_arm(disk->handle.loop, timer, some_time_ns(disk));
}

static void schedule(struct disk_command *own)
{
	own->held = false;
	own->timer.fire = land;
	loop_arm(own->command.handle->loop, &own->timer, some_time_ns(disk_of(own)));
}

static bool overlaps_a_running_write(const struct disk *disk, const struct io *io)
{
	list_for_each (own, &disk->running, struct disk_command, link) {
		const struct io *other = &own->command.io;

		if (io_changes_data(other->op) &&
		    other->offset_bytes < io->offset_bytes + io->length_bytes &&
		    io->offset_bytes < other->offset_bytes + other->length_bytes)
			return true;
	}
	return false;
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
	assert(!io_changes_data(io->op) || !overlaps_a_running_write(disk, io));
	list_append(&disk->running, &own->link);
	own->sync_through = disk->media.writes;
	own->held = disk->holds_writes && io_changes_data(io->op);
	if (!own->held)
		schedule(own);
}

void disk_release_writes(struct disk *disk)
{
	disk->hung |= !list_empty(&disk->running);
	disk->holds_writes = false;
	list_for_each (own, &disk->running, struct disk_command, link)
		if (own->held)
			schedule(own);
}

static void land_in_part(struct disk *disk, const struct io *io)
{
	bool torn = rng_chance(&disk->rng, 0.5);

	for (uint64_t done = 0, bytes; done < io->length_bytes; done += bytes) {
		uint64_t at = io->offset_bytes + done;
		struct io sector = io_slice(io, done, align_up(at + 1, SECTOR_BYTES) - at);

		bytes = sector.length_bytes;
		if (!torn || rng_chance(&disk->rng, 0.5))
			carry_out(disk, &sector, bytes);
	}
}

void disk_abandon(struct disk *disk)
{
	list_for_each (own, &disk->running, struct disk_command, link)
		if (io_changes_data(own->command.io.op) && !own->landed && disk->connected &&
		    rng_chance(&disk->rng, 0.5))
			land_in_part(disk, &own->command.io);
	list_init(&disk->running);
	disk->hung = disk->holds_writes = disk->connected = false;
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
		.changed_ns = disk->changed_ns,
	};
	snprintf(disk->handle.identity, sizeof(disk->handle.identity), "simulated:%s", disk->name);
	*handle = &disk->handle;
	return 0;
}

static void close_disk(struct driver_handle *handle)
{
}

static int join(struct driver_handle *handle)
{
	struct disk *disk = container_of(handle, struct disk, handle);

	disk->connected = true;
	disk->taken = false;
	return 0;
}

/* With its last command back, the device knows whether a lost connection had unsynced writes. */
static void leave(struct driver_handle *handle, struct task *stopped)
{
	struct disk *disk = container_of(handle, struct disk, handle);

	if (!disk->connected)
		announce(disk, FAULT_LOSS);
	loop_defer(handle->loop, stopped);
}

void disk_create(struct disk *disk, uint64_t seed)
{
	disk->driver = (struct driver){
		.name = "simulated",
		.remote = disk->remote,
		.command_bytes = sizeof(struct disk_command),
		.open = open_disk,
		.close = close_disk,
		.start = join,
		.stop = leave,
		.submit = submit,
	};
	disk->rng.state = seed;
	media_create(&disk->media, disk->size_bytes);
	list_init(&disk->running);
}

void disk_destroy(struct disk *disk)
{
	media_destroy(&disk->media);
}

void disk_start(struct disk *disk, struct loop *loop, uint64_t seed)
{
	struct error error;
	struct device_config config = {
		.name = disk->name,
		.source = "simulated",
		.timeout_ns = DISK_TIMEOUT_NS,
		.emulation = disk->emulation,
		.driver = &disk->driver,
	};

	disk_create(disk, seed);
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
	disk_destroy(disk);
}
