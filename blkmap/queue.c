/*
 * Decides which operation goes to the medium next, and sees each command through. Clients go
 * first. Syncs run one at a time, because the kernel reports a failure to only one of them.
 *
 * A command that times out becomes an orphan: its operation fails, but it may still reach the
 * medium at any time. So nothing else is sent until every orphan is back.
 */
#include "blkmap/drive.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "util/buffer.h"
#include "util/units.h"

#define BACKGROUND_MAX_DEPTH 32
#define BACKGROUND_TURN 4 /* It gets a turn after this many of the clients' commands. */
#define BACKGROUND_TARGET_NS (20 * NS_PER_MS)
#define REPLAY_TRIES 3

static void report(struct task *task)
{
	struct device_io *io = container_of(task, struct device_io, task);

	io->done(io, io->err);
}

void device_refuse(struct device *device, struct device_io *io, int err)
{
	io->err = err;
	io->task = (struct task){.run = report};
	loop_defer(device->loop, &io->task);
}

static uint64_t background_bytes(const struct io *io)
{
	bool transfer = io->op == IO_READ || io->op == IO_WRITE;

	return transfer && io->flags & IO_BACKGROUND ? io->length_bytes : 0;
}

static void finish(struct drive *drive, struct device_io *io, int err)
{
	if (drive->bounce.owner == io)
		drive->bounce.owner = NULL;
	drive->operations--;
	drive->device.background_bytes -= background_bytes(&io->io);
	device_refuse(&drive->device, io, err);
}

static struct list *queue_for(struct drive *drive, const struct device_io *io)
{
	/* Clients may be waiting for the bounce buffer. */
	return io->io.flags & IO_BACKGROUND && drive->bounce.owner != io ? &drive->background
									 : &drive->foreground;
}

void queue_fail_waiting(struct drive *drive, int err)
{
	struct list *queue = &drive->foreground;

	drive->replay.lost_tries = 0;
	list_splice(queue, &drive->replay.waiting);
	list_splice(queue, &drive->background);
	list_splice(queue, &drive->bounce.waiting);
	list_splice(queue, &drive->sync_waiting);
	while (!list_empty(queue))
		finish(drive, list_pop(queue, struct device_io, task.link), err);
}

/* The oldest command's clock starts when it becomes the oldest: a long queue is not a hang. */
static void watch_oldest(struct drive *drive)
{
	if (list_empty(&drive->flying) || drive->orphans)
		countdown_stop(&drive->watchdog);
	else
		countdown_start(&drive->watchdog, drive->device.loop,
				drive->device.config.timeout_ns);
}

static void watchdog_expired(struct countdown *watchdog)
{
	struct drive *drive = container_of(watchdog, struct drive, watchdog);
	uint64_t timeout_ns = drive->device.config.timeout_ns;

	list_for_each (flight, &drive->flying, struct flight, link) {
		assert(flight->owner); /* The watchdog rests while there are orphans. */
		finish(drive, flight->owner, -ETIMEDOUT);
		flight->owner = NULL;
		drive->orphans++;
		drive->device.stats.errors++;
	}
	queue_fail_waiting(drive, -ETIMEDOUT);
	health_note_fault(drive, "no answer within %s", format_duration(timeout_ns).text);
}

static void launch(struct drive *drive, struct device_io *io, const struct io *command)
{
	struct flight *flight = list_pop(&drive->idle, struct flight, link);

	list_append(&drive->flying, &flight->link);
	drive->flying_count++;
	drive->background_flying += !!(command->flags & IO_BACKGROUND);
	flight->owner = io;
	flight->started_ns = loop_clock_ns(drive->device.loop);
	flight->sync_through = drive->changes;
	memset(&flight->command, 0, drive->driver->command_bytes);
	flight->command = (struct command){.io = *command, .medium = drive->medium};
	buffer_hold(command->buffer);
	if (drive->flying_count == 1)
		watch_oldest(drive);
	drive->driver->submit(&flight->command);
}

static bool has_writes_at_risk(const struct drive *drive)
{
	return (!drive->ever_synced && !drive->ever_forgiven) ||
	       drive->changes > max_u64(drive->synced_changes, drive->forgiven_changes);
}

/*
 * The first sync is sent if it can be: an earlier server may have left writes behind. So is any to
 * a medium that has shrunk or is gone, which refuses it until it is back.
 */
static bool is_synced(const struct drive *drive, const struct device_io *io)
{
	if (io->io.flags & IO_IF_AT_RISK && !has_writes_at_risk(drive))
		return true;
	if ((drive->shrunk_below_bytes || drive->gone) && !drive->device.read_only)
		return false;
	return io->sync_through <= drive->synced_changes &&
	       (drive->ever_synced || drive->link != LINK_UP || drive->orphans);
}

/* Even with nothing to write, a sync vouches for the earlier writes to an image. */
static bool needs_medium(const struct drive *drive, const struct device_io *io)
{
	if (drive->latched)
		return false;
	return !is_synced(drive, io) ||
	       (!(io->io.flags & IO_IF_AT_RISK) && !drive->stopped &&
		device_reachable(&drive->device) && drive->medium->may_vanish);
}

static void start_sync(struct drive *drive, struct device_io *io)
{
	if (!needs_medium(drive, io)) {
		finish(drive, io, drive->latched ? -EIO : 0);
	} else if (drive->syncing) {
		list_append(&drive->sync_waiting, &io->task.link);
	} else {
		uint32_t flags = is_synced(drive, io) ? IO_PROBE : 0;

		drive->syncing = true;
		launch(drive, io, &(struct io){.op = IO_SYNC, .flags = flags});
	}
}

static void start_step(struct drive *drive, struct device_io *io)
{
	struct io command;

	switch (step_next(drive, io, &command)) {
	case STEP_COMMAND:
		launch(drive, io, &command);
		break;
	case STEP_DONE:
		finish(drive, io, 0);
		break;
	case STEP_NEEDS_BOUNCE:
		list_append(&drive->bounce.waiting, &io->task.link);
		break;
	}
}

static void start(struct drive *drive, struct device_io *io)
{
	if (io->io.op == IO_SYNC)
		start_sync(drive, io);
	else
		start_step(drive, io);
}

/* A command is given up on only now, with the source back, when it is clear whose fault it is. */
static void start_replay(struct drive *drive, struct device_io *io)
{
	struct replay *replay = &drive->replay;
	uint32_t lost_tries = replay->lost_tries;

	replay->lost_tries = 0;
	if (lost_tries == REPLAY_TRIES) {
		health_note_command(drive, &replay->lost_command, -ENOTCONN,
				    io->io.op == IO_SYNC ? 0 : -ENOTCONN, 0);
		finish(drive, io, -EIO);
		return;
	}
	start(drive, io);
	if (drive->flying_count)
		replay->flying_try = lost_tries + 1;
}

static struct list *next_queue(struct drive *drive)
{
	bool background_ready = !list_empty(&drive->background) &&
				drive->background_flying < drive->background_depth;

	if (drive->replay.flying_try)
		return NULL;
	if (!list_empty(&drive->replay.waiting))
		return &drive->replay.waiting;
	if (!drive->bounce.owner && !list_empty(&drive->bounce.waiting))
		return &drive->bounce.waiting;
	if (!list_empty(&drive->foreground) &&
	    (!background_ready || drive->background_passed_over++ < BACKGROUND_TURN))
		return &drive->foreground;
	if (!background_ready)
		return NULL;
	drive->background_passed_over = 0;
	return &drive->background;
}

void queue_dispatch(struct drive *drive)
{
	struct list *queue;

	while (drive->link == LINK_UP && !list_empty(&drive->idle) &&
	       drive->flying_count < drive->medium->depth && (queue = next_queue(drive))) {
		struct device_io *io = list_pop(queue, struct device_io, task.link);

		if (queue == &drive->replay.waiting)
			start_replay(drive, io);
		else
			start(drive, io);
	}
}

/* Why nothing can be sent, nor wait to be; or 0. */
static int obstacle(const struct drive *drive)
{
	if (drive->stopped)
		return -ESHUTDOWN;
	if (drive->orphans)
		return -ETIMEDOUT;
	return drive->link == LINK_UP || drive->patient ? 0 : -EIO;
}

void device_submit(struct device *device, struct device_io *io)
{
	struct drive *drive = drive_of(device);
	int err = obstacle(drive);

	drive->operations++;
	device->background_bytes += background_bytes(&io->io);
	io->done_bytes = 0;
	io->write_zeroes = false;
	if (io->io.op == IO_SYNC) {
		io->sync_through = drive->changes;
		if (!needs_medium(drive, io)) {
			start_sync(drive, io);
			return;
		}
	} else if (!err && io_changes_data(io->io.op) && device->read_only) {
		err = -EROFS;
	} else if (!err && io->io.flags & IO_FAST && !step_is_aligned(drive, &io->io)) {
		err = -ENOTSUP;
	}
	if (err) {
		finish(drive, io, err);
		return;
	}
	if (io->io.op == IO_SYNC && is_synced(drive, io))
		list_prepend(&drive->foreground, &io->task.link); /* A probe takes no time. */
	else
		list_append(queue_for(drive, io), &io->task.link);
	queue_dispatch(drive);
}

/* Keep only as much background work in the medium as leaves it quick to answer a client. */
static void pace_background(struct drive *drive, uint64_t took_ns)
{
	drive->background_flying--;
	/* The best time creeps up, so that it follows a device that has become slower. */
	drive->background_best_ns =
		min_u64(took_ns, drive->background_best_ns + drive->background_best_ns / 256 + 1);
	if (took_ns > max_u64(BACKGROUND_TARGET_NS, 2 * drive->background_best_ns))
		drive->background_depth -= drive->background_depth > 1;
	else
		drive->background_depth += drive->background_depth < BACKGROUND_MAX_DEPTH;
}

/* Group commit: the syncs that waited for one that covers them need no probe of their own. */
static void finish_covered_syncs(struct drive *drive)
{
	struct list waiting;

	list_take(&waiting, &drive->sync_waiting);
	while (!list_empty(&waiting)) {
		struct device_io *io = list_pop(&waiting, struct device_io, task.link);

		if (!drive->latched && is_synced(drive, io))
			finish(drive, io, 0);
		else
			list_append(&drive->sync_waiting, &io->task.link);
	}
}

static void sync_landed(struct drive *drive, const struct flight *flight)
{
	drive->syncing = false;
	if (flight->result >= 0) {
		if (!(flight->command.io.flags & IO_PROBE)) {
			drive->synced_changes =
				max_u64(drive->synced_changes, flight->sync_through);
			drive->ever_synced = true;
		}
		finish_covered_syncs(drive);
	} else if (flight->result != MEDIUM_SHRUNK && flight->result != MEDIUM_GONE &&
		   (flight->result != -ENOTCONN || drive->link == LINK_UP)) {
		health_latch(drive, (int)flight->result);
	}
	list_splice(drive->foreground.next, &drive->sync_waiting);
}

static void queue_replay(struct replay *replay, const struct flight *flight)
{
	if (!replay->flying_try) {
		list_append(&replay->waiting, &flight->owner->task.link);
		return;
	}
	replay->lost_tries = replay->flying_try;
	replay->lost_command = flight->command.io;
	list_prepend(&replay->waiting, &flight->owner->task.link);
}

/* Returns the operation's error, or 0 if it has been dealt with. */
static int advance(struct drive *drive, const struct flight *flight)
{
	struct device_io *io = flight->owner;
	bool replay = flight->result == -ENOTCONN && drive->link != LINK_UP;

	if (!replay && io->io.op == IO_SYNC) {
		finish(drive, io, flight->result < 0 ? (int)flight->result : 0);
		return 0;
	}

	int err = replay ? 0 : step_advance(drive, io, &flight->command.io, flight->result);

	if (err || (!replay && io->done_bytes == io->io.length_bytes))
		finish(drive, io, err);
	else if (obstacle(drive))
		finish(drive, io, obstacle(drive));
	else if (replay)
		queue_replay(&drive->replay, flight);
	else
		list_prepend(queue_for(drive, io), &io->task.link);
	return err;
}

static void flight_landed(struct task *task)
{
	struct flight *flight = container_of(task, struct flight, landed);
	struct drive *drive = drive_of(flight->command.medium->device);
	const struct io *command = &flight->command.io;
	uint64_t took_ns = loop_clock_ns(drive->device.loop) - flight->started_ns;
	bool was_oldest = drive->flying.next == &flight->link;

	list_remove(&flight->link);
	list_prepend(&drive->idle, &flight->link);
	drive->flying_count--;
	drive->backoff_ns = 0;
	if (was_oldest)
		watch_oldest(drive);
	if (command->flags & IO_BACKGROUND)
		pace_background(drive, took_ns);
	if (command->op == IO_SYNC) {
		sync_landed(drive, flight);
	} else if (io_changes_data(command->op) && flight->result > 0) {
		drive->changes++;
		shared_sync_note_change(drive);
		step_pace(drive, command, took_ns);
	}

	if (flight->owner) {
		int err = advance(drive, flight);

		health_note_command(drive, command, flight->result, err, took_ns);
	} else {
		drive->orphans--;
		health_note_recovery(drive);
	}
	drive->replay.flying_try = 0;
	buffer_put(command->buffer);
	queue_dispatch(drive);
	link_drain(drive);
}

static void emulation_over(struct timer *timer)
{
	flight_landed(&container_of(timer, struct flight, emulated)->landed);
}

void command_finish(struct command *command, int64_t result)
{
	struct flight *flight = container_of(command, struct flight, command);
	struct drive *drive = drive_of(command->medium->device);
	struct device *device = &drive->device;

	flight->result = result;
	if (device->config.emulation && !(command->io.flags & IO_PROBE))
		loop_arm(device->loop, &flight->emulated,
			 emulation_service_ns(device->config.emulation, &command->io,
					      device->size_bytes, &drive->head_bytes));
	else
		loop_defer(device->loop, &flight->landed);
}

int queue_init(struct drive *drive)
{
	const struct emulation *emulation = drive->device.config.emulation;

	list_init(&drive->foreground);
	list_init(&drive->background);
	list_init(&drive->bounce.waiting);
	list_init(&drive->sync_waiting);
	list_init(&drive->idle);
	list_init(&drive->flying);
	list_init(&drive->replay.waiting);
	shared_sync_init(&drive->shared_sync);
	step_init(drive);
	drive->watchdog.expired = watchdog_expired;
	drive->background_depth = 1;
	drive->background_best_ns = NS_PER_S;
	if (!drive->medium)
		return 0;

	size_t depth =
		min_u64(drive->medium->depth, emulation ? emulation->depth : DRIVE_MAX_DEPTH);
	size_t stride = align_up(offsetof(struct flight, command) + drive->driver->command_bytes,
				 _Alignof(struct flight));

	drive->flights = calloc(depth, stride);
	drive->bounce.data = aligned_alloc(BUFFER_PAGE_BYTES, DRIVE_BOUNCE_BYTES);
	if (!drive->flights || !drive->bounce.data)
		return -ENOMEM;
	for (size_t i = 0; i < depth; i++) {
		struct flight *flight = (struct flight *)(drive->flights + i * stride);

		flight->emulated.fire = emulation_over;
		flight->landed.run = flight_landed;
		list_append(&drive->idle, &flight->link);
	}
	return 0;
}
