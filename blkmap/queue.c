/*
 * Decides which operation goes to the medium next, and sees each command through. Clients go
 * first. Syncs run one at a time, because the kernel reports a failure to only one of them.
 *
 * A command that times out becomes an orphan: its operation fails, but it may still reach the
 * medium at any time. So nothing else is sent until every orphan is back.
 */
#include "blkmap/base_device.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "util/buffer.h"
#include "util/units.h"

#define BACKGROUND_MAX_DEPTH 32
#define BACKGROUND_TURN 4 /* It gets a turn after this many of the clients' commands. */
#define BACKGROUND_TARGET_NS (20 * NS_PER_MS)
#define SUSPECT_NS (5 * NS_PER_S) /* Longer than the cleaner waits between its tries. */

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

static struct suspect_range *suspects_like(struct drive *drive, const struct io *io)
{
	return io_changes_data(io->op) ? &drive->replay.writes : &drive->replay.reads;
}

static bool is_recent(const struct drive *drive, const struct suspect_range *range)
{
	return loop_now_ns(drive->device.loop) < range->until_ns;
}

static bool is_suspect(struct drive *drive, const struct io *io)
{
	const struct suspect_range *range = suspects_like(drive, io);

	return io->op != IO_SYNC && io->offset_bytes < range->end_bytes &&
	       range->start_bytes < io->offset_bytes + io->length_bytes && is_recent(drive, range);
}

bool queue_has_suspects(const struct drive *drive)
{
	return !list_empty(&drive->replay.waiting) || is_recent(drive, &drive->replay.reads) ||
	       is_recent(drive, &drive->replay.writes);
}

static void note_suspect(struct drive *drive, const struct io *io)
{
	struct suspect_range *range = suspects_like(drive, io);

	if (!is_recent(drive, range))
		*range = (struct suspect_range){.start_bytes = UINT64_MAX};
	range->start_bytes = min_u64(range->start_bytes, io->offset_bytes);
	range->end_bytes = max_u64(range->end_bytes, io->offset_bytes + io->length_bytes);
	range->until_ns = loop_now_ns(drive->device.loop) + SUSPECT_NS;
}

static void give_up(struct drive *drive, struct device_io *io)
{
	if (io->io.op != IO_SYNC) {
		note_suspect(drive, &io->io);
		health_note_command(drive, &io->io, -ENOTCONN, -ENOTCONN, 0);
	}
	finish(drive, io, -EIO);
}

void queue_give_up_replay(struct drive *drive)
{
	while (!list_empty(&drive->replay.waiting))
		give_up(drive, list_pop(&drive->replay.waiting, struct device_io, task.link));
}

static struct list *queue_for(struct drive *drive, const struct device_io *io)
{
	if (is_suspect(drive, &io->io))
		return &drive->replay.waiting;
	/* Clients may be waiting for the bounce buffer. */
	return io->io.flags & IO_BACKGROUND && drive->bounce.owner != io ? &drive->background
									 : &drive->foreground;
}

void queue_fail_waiting(struct drive *drive, int err)
{
	struct list *queue = &drive->foreground;

	list_splice(queue, &drive->replay.waiting);
	list_splice(queue, &drive->background);
	list_splice(queue, &drive->bounce.waiting);
	list_splice(queue, &drive->range_waiting);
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

static void start_timing(struct drive *drive, struct flight *flight)
{
	list_append(&drive->flying, &flight->link);
	if (drive->flying.next == &flight->link)
		watch_oldest(drive);
}

/* A sync may rightly take long, and the idle one is in nobody's way until something waits. */
static void time_idle_sync(struct drive *drive)
{
	bool holds_up_others = drive->flying_count == 1 && drive->operations > 1;

	if (drive->untimed && (holds_up_others || !list_empty(&drive->sync_waiting))) {
		start_timing(drive, drive->untimed);
		drive->untimed = NULL;
	}
}

static void launch(struct drive *drive, struct device_io *io, const struct io *command)
{
	struct flight *flight = list_pop(&drive->idle, struct flight, link);

	drive->flying_count++;
	drive->background_flying += !!(command->flags & IO_BACKGROUND);
	flight->owner = io;
	flight->started_ns = loop_clock_ns(drive->device.loop);
	flight->sync_through = drive->changes;
	memset(&flight->command, 0, drive->driver->command_bytes);
	flight->command = (struct command){.io = *command, .medium = drive->medium};
	buffer_hold(command->buffer);
	if (io == &drive->shared_sync.idle_io)
		drive->untimed = flight;
	else
		start_timing(drive, flight);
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
	case STEP_OVER_RANGE_LIMIT:
		list_append(&drive->range_waiting, &io->task.link);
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

/* If it ends the connection again, no acknowledged write may be in doubt. */
static void start_replay(struct drive *drive, struct device_io *io)
{
	if (io->io.op != IO_SYNC && drive->changes > drive->synced_changes && !drive->latched &&
	    !drive->device.cannot_sync) {
		drive->syncing = true;
		launch(drive, io, &(struct io){.op = IO_SYNC});
	} else {
		start(drive, io);
	}
	drive->replay.flying = drive->flying_count;
}

static struct list *next_ordinary_queue(struct drive *drive)
{
	bool background_ready = !list_empty(&drive->background) &&
				drive->background_flying < drive->background_depth;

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

/* On a new connection the others go first, and show whether the server works. */
static struct list *next_queue(struct drive *drive)
{
	bool replays = !list_empty(&drive->replay.waiting);

	if (drive->replay.flying)
		return NULL;

	struct list *queue = replays && drive->answered ? NULL : next_ordinary_queue(drive);

	return !queue && replays && !drive->flying_count ? &drive->replay.waiting : queue;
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
	time_idle_sync(drive);
	if (!drive->operations)
		link_end_outage(drive);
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

static void resume_range_waiters(struct drive *drive)
{
	while (!list_empty(&drive->range_waiting)) {
		struct device_io *io = list_pop(&drive->range_waiting, struct device_io, task.link);

		list_append(queue_for(drive, io), &io->task.link);
	}
}

static void command_lost(struct drive *drive, const struct flight *flight)
{
	struct device_io *io = flight->owner;
	bool was_only_its_sync = flight->command.io.op == IO_SYNC && io->io.op != IO_SYNC;

	drive->replay.hung_up = drive->replay.flying && !was_only_its_sync;
	if (obstacle(drive))
		finish(drive, io, obstacle(drive));
	else if (drive->replay.hung_up && drive->answered)
		give_up(drive, io);
	else
		list_append(&drive->replay.waiting, &io->task.link);
}

/* Returns the operation's error, or 0 if it has been dealt with. */
static int advance(struct drive *drive, const struct flight *flight)
{
	struct device_io *io = flight->owner;
	bool sync = flight->command.io.op == IO_SYNC;

	if (flight->result == -ENOTCONN && drive->link != LINK_UP) {
		command_lost(drive, flight);
		return 0;
	}
	if (sync && (io->io.op == IO_SYNC || (flight->result < 0 && !drive->latched))) {
		finish(drive, io, flight->result < 0 ? (int)flight->result : 0);
		return 0;
	}

	int err = sync ? 0 : step_advance(drive, io, &flight->command.io, flight->result);

	if (err || io->done_bytes == io->io.length_bytes)
		finish(drive, io, err);
	else if (obstacle(drive))
		finish(drive, io, obstacle(drive));
	else
		list_prepend(sync ? &drive->replay.waiting : queue_for(drive, io), &io->task.link);
	return err;
}

static void flight_landed(struct task *task)
{
	struct flight *flight = container_of(task, struct flight, landed);
	struct drive *drive = drive_of(flight->command.medium->device);
	const struct io *command = &flight->command.io;
	uint64_t took_ns = loop_clock_ns(drive->device.loop) - flight->started_ns;
	bool was_oldest = drive->flying.next == &flight->link;

	if (flight == drive->untimed)
		drive->untimed = NULL;
	else
		list_remove(&flight->link);
	list_prepend(&drive->idle, &flight->link);
	drive->flying_count--;
	link_note_result(drive, command->op, flight->result);
	if (was_oldest)
		watch_oldest(drive);
	if (command->flags & IO_BACKGROUND)
		pace_background(drive, took_ns);
	if (command->op == IO_ZERO || command->op == IO_TRIM)
		resume_range_waiters(drive);
	if (command->op == IO_SYNC) {
		sync_landed(drive, flight);
	} else if (io_changes_data(command->op) && flight->result > 0) {
		drive->changes++;
		if (drive->medium->writes_through)
			drive->synced_changes = drive->changes;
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
	drive->replay.flying = false;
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
	list_init(&drive->range_waiting);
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
