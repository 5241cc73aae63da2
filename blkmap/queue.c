/*
 * Decides which operation goes to the source next, and sees each command through. Clients go
 * first. Syncs run one at a time, because the kernel reports a failure to only one of them.
 *
 * A command that times out becomes an orphan: its operation fails, but it may still reach the
 * source at any time. So nothing else is sent until every orphan is back.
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

static uint64_t background_bytes(const struct io *io)
{
	bool transfer = io->op == IO_READ || io->op == IO_WRITE;

	return transfer && io_is_background(io) ? io->length_bytes : 0;
}

static void finish(struct base_device *base, struct device_io *io, int err)
{
	if (base->bounce.owner == io)
		base->bounce.owner = NULL;
	base->operations--;
	base->background_bytes -= background_bytes(&io->io);
	device_complete(&base->device, io, err);
}

static struct suspect_range *suspects_like(struct base_device *base, const struct io *io)
{
	return io_changes_data(io->op) ? &base->replay.writes : &base->replay.reads;
}

static bool is_recent(const struct base_device *base, const struct suspect_range *range)
{
	return loop_now_ns(base->device.loop) < range->until_ns;
}

static bool is_suspect(struct base_device *base, const struct io *io)
{
	const struct suspect_range *range = suspects_like(base, io);

	return io->op != IO_SYNC && io->offset_bytes < range->end_bytes &&
	       range->start_bytes < io->offset_bytes + io->length_bytes && is_recent(base, range);
}

bool queue_has_suspects(const struct base_device *base)
{
	return !list_empty(&base->replay.waiting) || is_recent(base, &base->replay.reads) ||
	       is_recent(base, &base->replay.writes);
}

static void note_suspect(struct base_device *base, const struct io *io)
{
	struct suspect_range *range = suspects_like(base, io);

	if (!is_recent(base, range))
		*range = (struct suspect_range){.start_bytes = UINT64_MAX};
	range->start_bytes = min_u64(range->start_bytes, io->offset_bytes);
	range->end_bytes = max_u64(range->end_bytes, io->offset_bytes + io->length_bytes);
	range->until_ns = loop_now_ns(base->device.loop) + SUSPECT_NS;
}

static void give_up(struct base_device *base, struct device_io *io)
{
	if (io->io.op != IO_SYNC) {
		note_suspect(base, &io->io);
		health_note_command(base, &io->io, -ENOTCONN, -ENOTCONN, 0);
	}
	finish(base, io, -EIO);
}

void queue_give_up_replay(struct base_device *base)
{
	list_for_each (io, &base->replay.waiting, struct device_io, task.link) {
		if (io->had_chance) {
			list_remove(&io->task.link);
			give_up(base, io);
		}
		io->had_chance = true;
	}
}

static struct list *queue_for(struct base_device *base, const struct device_io *io)
{
	if (is_suspect(base, &io->io))
		return &base->replay.waiting;
	/* Clients may be waiting for the bounce buffer. */
	return io_is_background(&io->io) && base->bounce.owner != io ? &base->background
								     : &base->foreground;
}

void queue_fail_waiting(struct base_device *base, int err)
{
	struct list *queue = &base->foreground;

	list_splice(queue, &base->replay.waiting);
	list_splice(queue, &base->background);
	list_splice(queue, &base->bounce.waiting);
	list_splice(queue, &base->range_waiting);
	list_splice(queue, &base->sync_waiting);
	while (!list_empty(queue))
		finish(base, list_pop(queue, struct device_io, task.link), err);
}

/* The oldest command's clock starts when it becomes the oldest: a long queue is not a hang. */
static void watch_oldest(struct base_device *base)
{
	if (list_empty(&base->in_flight) || base->orphans)
		countdown_stop(&base->watchdog);
	else
		countdown_start(&base->watchdog, base->device.loop, base->device.config.timeout_ns);
}

static void watchdog_expired(struct countdown *watchdog)
{
	struct base_device *base = container_of(watchdog, struct base_device, watchdog);
	uint64_t timeout_ns = base->device.config.timeout_ns;

	list_for_each (entry, &base->in_flight, struct queue_entry, link) {
		assert(entry->owner); /* The watchdog rests while there are orphans. */
		finish(base, entry->owner, -ETIMEDOUT);
		entry->owner = NULL;
		base->orphans++;
		base->device.stats.errors++;
	}
	queue_fail_waiting(base, -ETIMEDOUT);
	health_note_fault(base, "no answer within %s", format_duration(timeout_ns).text);
}

static void start_timing(struct base_device *base, struct queue_entry *entry)
{
	list_append(&base->in_flight, &entry->link);
	if (base->in_flight.next == &entry->link)
		watch_oldest(base);
}

/* A sync may rightly take long, and the idle one is in nobody's way until something waits. */
static void time_idle_sync(struct base_device *base)
{
	bool holds_up_others = base->in_flight_count == 1 && base->operations > 1;

	if (base->untimed && (holds_up_others || !list_empty(&base->sync_waiting))) {
		start_timing(base, base->untimed);
		base->untimed = NULL;
	}
}

static void launch(struct base_device *base, struct device_io *io, const struct io *command)
{
	struct queue_entry *entry = list_pop(&base->idle, struct queue_entry, link);

	base->in_flight_count++;
	base->background_in_flight += io_is_background(command);
	entry->owner = io;
	entry->started_ns = loop_clock_ns(base->device.loop);
	entry->sync_through = base->changes;
	memset(&entry->command, 0, base->driver->command_bytes);
	entry->command = (struct command){.io = *command, .handle = base->handle};
	buffer_hold(command->buffer);
	if (io == &base->shared_sync.idle_io)
		base->untimed = entry;
	else
		start_timing(base, entry);
	base->driver->submit(&entry->command);
}

static bool has_writes_at_risk(const struct base_device *base)
{
	return (!base->ever_synced && !base->ever_forgiven) ||
	       base->changes > max_u64(base->synced_changes, base->forgiven_changes);
}

/*
 * The first sync is sent if it can be: an earlier server may have left writes behind. So is any to
 * a source that has shrunk or is gone, which refuses it until it is back.
 */
static bool is_synced(const struct base_device *base, const struct device_io *io)
{
	if (io->io.flags & IO_IF_AT_RISK && !has_writes_at_risk(base))
		return true;
	if ((base->shrunk_below_bytes || base->gone) && !base->device.read_only)
		return false;
	return io->sync_through <= base->synced_changes &&
	       (base->ever_synced || base->link != LINK_UP || base->orphans);
}

/* Even with nothing to write, a sync vouches for the earlier writes to an image. */
static bool needs_source(const struct base_device *base, const struct device_io *io)
{
	if (base->latched)
		return false;
	return !is_synced(base, io) || (!(io->io.flags & IO_IF_AT_RISK) && !base->stopped &&
					health_is_reachable(base) && base->handle->may_vanish);
}

static void start_sync(struct base_device *base, struct device_io *io)
{
	if (!needs_source(base, io)) {
		finish(base, io, base->latched ? -EIO : 0);
	} else if (base->syncing) {
		list_append(&base->sync_waiting, &io->task.link);
	} else {
		uint32_t flags = is_synced(base, io) ? IO_PROBE : 0;

		base->syncing = true;
		launch(base, io,
		       &(struct io){.op = IO_SYNC, .flags = flags, .origin = io->io.origin});
	}
}

static void start_step(struct base_device *base, struct device_io *io)
{
	struct io command;

	switch (step_next(base, io, &command)) {
	case STEP_COMMAND:
		launch(base, io, &command);
		break;
	case STEP_DONE:
		finish(base, io, 0);
		break;
	case STEP_NEEDS_BOUNCE:
		list_append(&base->bounce.waiting, &io->task.link);
		break;
	case STEP_OVER_RANGE_LIMIT:
		list_append(&base->range_waiting, &io->task.link);
		break;
	}
}

static void start(struct base_device *base, struct device_io *io)
{
	if (io->io.op == IO_SYNC)
		start_sync(base, io);
	else
		start_step(base, io);
}

/* If it ends the connection again, no acknowledged write may be in doubt. */
static void start_replay(struct base_device *base, struct device_io *io)
{
	if (io->io.op != IO_SYNC && base->changes > base->synced_changes && !base->latched &&
	    !base->device.cannot_sync) {
		base->syncing = true;
		launch(base, io, &(struct io){.op = IO_SYNC, .origin.purpose = IO_FOR_DEVICE});
	} else {
		start(base, io);
	}
	base->replay.in_flight = base->in_flight_count;
}

static struct list *next_ordinary_queue(struct base_device *base)
{
	bool background_ready = !list_empty(&base->background) &&
				base->background_in_flight < base->background_depth;

	if (!base->bounce.owner && !list_empty(&base->bounce.waiting))
		return &base->bounce.waiting;
	if (!list_empty(&base->foreground) &&
	    (!background_ready || base->background_passed_over++ < BACKGROUND_TURN))
		return &base->foreground;
	if (!background_ready)
		return NULL;
	base->background_passed_over = 0;
	return &base->background;
}

/* On a new connection the others go first, and show whether the server works. */
static struct list *next_queue(struct base_device *base)
{
	bool replays = !list_empty(&base->replay.waiting);

	if (base->replay.in_flight)
		return NULL;

	struct list *queue = replays && base->answered ? NULL : next_ordinary_queue(base);

	return !queue && replays && !base->in_flight_count ? &base->replay.waiting : queue;
}

void queue_dispatch(struct base_device *base)
{
	struct list *queue;

	while (base->link == LINK_UP && !list_empty(&base->idle) &&
	       base->in_flight_count < base->handle->depth && (queue = next_queue(base))) {
		struct device_io *io = list_pop(queue, struct device_io, task.link);

		if (queue == &base->replay.waiting)
			start_replay(base, io);
		else
			start(base, io);
	}
	time_idle_sync(base);
	if (!base->operations)
		link_end_outage(base);
}

/* Why nothing can be sent, nor wait to be; or 0. */
static int obstacle(const struct base_device *base)
{
	if (base->stopped)
		return -ESHUTDOWN;
	if (base->orphans)
		return -ETIMEDOUT;
	return base->link == LINK_UP || base->patient ? 0 : -EIO;
}

void queue_submit(struct layer *layer, struct device_io *io)
{
	struct base_device *base = base_of(layer->device);
	int err = obstacle(base);

	base->operations++;
	base->background_bytes += background_bytes(&io->io);
	io->done_bytes = 0;
	io->write_zeroes = io->had_chance = io->was_lost_alone = false;
	if (io->io.op == IO_SYNC) {
		io->sync_through = base->changes;
		if (!needs_source(base, io)) {
			start_sync(base, io);
			return;
		}
	} else if (!err && io_changes_data(io->io.op) && base->device.read_only) {
		err = -EROFS;
	} else if (!err && io->io.flags & IO_FAST && !step_is_aligned(base, &io->io)) {
		err = -ENOTSUP;
	}
	if (err) {
		finish(base, io, err);
		return;
	}
	if (io->io.op == IO_SYNC && is_synced(base, io))
		list_prepend(&base->foreground, &io->task.link); /* A probe takes no time. */
	else
		list_append(queue_for(base, io), &io->task.link);
	queue_dispatch(base);
}

/* Keep only as much background work in the source as leaves it quick to answer a client. */
static void pace_background(struct base_device *base, uint64_t took_ns)
{
	base->background_in_flight--;
	/* The best time creeps up, so that it follows a device that has become slower. */
	base->background_best_ns =
		min_u64(took_ns, base->background_best_ns + base->background_best_ns / 256 + 1);
	if (took_ns > max_u64(BACKGROUND_TARGET_NS, 2 * base->background_best_ns))
		base->background_depth -= base->background_depth > 1;
	else
		base->background_depth += base->background_depth < BACKGROUND_MAX_DEPTH;
}

/* Group commit: the syncs that waited for one that covers them need no probe of their own. */
static void finish_covered_syncs(struct base_device *base)
{
	struct list waiting;

	list_take(&waiting, &base->sync_waiting);
	while (!list_empty(&waiting)) {
		struct device_io *io = list_pop(&waiting, struct device_io, task.link);

		if (!base->latched && is_synced(base, io))
			finish(base, io, 0);
		else
			list_append(&base->sync_waiting, &io->task.link);
	}
}

static void sync_completed(struct base_device *base, const struct queue_entry *entry)
{
	base->syncing = false;
	if (entry->result >= 0) {
		if (!(entry->command.io.flags & IO_PROBE)) {
			base->synced_changes = max_u64(base->synced_changes, entry->sync_through);
			base->ever_synced = true;
		}
		finish_covered_syncs(base);
	} else if (entry->result != SOURCE_SHRUNK && entry->result != SOURCE_GONE &&
		   (entry->result != -ENOTCONN || base->link == LINK_UP)) {
		health_latch(base, (int)entry->result);
	}
	list_splice(base->foreground.next, &base->sync_waiting);
}

static void resume_range_waiters(struct base_device *base)
{
	while (!list_empty(&base->range_waiting)) {
		struct device_io *io = list_pop(&base->range_waiting, struct device_io, task.link);

		list_append(queue_for(base, io), &io->task.link);
	}
}

static void command_lost(struct base_device *base, const struct queue_entry *entry)
{
	struct device_io *io = entry->owner;
	bool was_only_its_sync = entry->command.io.op == IO_SYNC && io->io.op != IO_SYNC;

	base->replay.hung_up = base->replay.in_flight && !was_only_its_sync;
	if (obstacle(base)) {
		finish(base, io, obstacle(base));
	} else if (base->replay.hung_up && io->was_lost_alone) {
		give_up(base, io);
	} else {
		io->had_chance = true;
		io->was_lost_alone = base->replay.hung_up && base->answered;
		list_append(&base->replay.waiting, &io->task.link);
	}
}

/* Returns the operation's error, or 0 if it has been dealt with. */
static int advance(struct base_device *base, const struct queue_entry *entry)
{
	struct device_io *io = entry->owner;
	bool sync = entry->command.io.op == IO_SYNC;

	if (entry->result == -ENOTCONN && base->link != LINK_UP) {
		command_lost(base, entry);
		return 0;
	}
	if (sync && (io->io.op == IO_SYNC || (entry->result < 0 && !base->latched))) {
		finish(base, io, entry->result < 0 ? (int)entry->result : 0);
		return 0;
	}

	int err = sync ? 0 : step_advance(base, io, &entry->command.io, entry->result);

	if (err || io->done_bytes == io->io.length_bytes)
		finish(base, io, err);
	else if (obstacle(base))
		finish(base, io, obstacle(base));
	else
		list_prepend(sync ? &base->replay.waiting : queue_for(base, io), &io->task.link);
	return err;
}

static void command_completed(struct task *task)
{
	struct queue_entry *entry = container_of(task, struct queue_entry, completed);
	struct base_device *base = base_of(entry->command.handle->device);
	const struct io *command = &entry->command.io;
	uint64_t took_ns = loop_clock_ns(base->device.loop) - entry->started_ns;
	bool was_oldest = base->in_flight.next == &entry->link;

	if (entry == base->untimed)
		base->untimed = NULL;
	else
		list_remove(&entry->link);
	list_prepend(&base->idle, &entry->link);
	base->in_flight_count--;
	link_note_result(base, command->op, entry->result);
	if (was_oldest)
		watch_oldest(base);
	if (io_is_background(command))
		pace_background(base, took_ns);
	if (command->op == IO_ZERO || command->op == IO_TRIM)
		resume_range_waiters(base);
	if (command->op == IO_SYNC) {
		sync_completed(base, entry);
	} else if (io_changes_data(command->op) && entry->result > 0 && !entry->command.salvaged) {
		base->changes++;
		if (base->handle->writes_through)
			base->synced_changes = base->changes;
		shared_sync_note_change(base);
		step_pace(base, command, took_ns);
	}

	if (entry->owner) {
		int err = advance(base, entry);

		if (err || !entry->command.salvaged)
			health_note_command(base, command, entry->result, err, took_ns);
	} else {
		base->orphans--;
		shared_sync_note_change(base); /* The idle sync may have been refused meanwhile. */
		health_note_recovery(base);
	}
	base->replay.in_flight = false;
	buffer_put(command->buffer);
	queue_dispatch(base);
	link_drain(base);
}

static void emulation_over(struct timer *timer)
{
	command_completed(&container_of(timer, struct queue_entry, emulated)->completed);
}

void command_finish(struct command *command, int64_t result)
{
	struct queue_entry *entry = container_of(command, struct queue_entry, command);
	struct base_device *base = base_of(command->handle->device);
	struct device *device = &base->device;

	entry->result = result;
	if (device->config.emulation && !(command->io.flags & IO_PROBE))
		loop_arm(device->loop, &entry->emulated,
			 emulation_service_ns(device->config.emulation, &command->io,
					      device->size_bytes, &base->head_bytes));
	else
		loop_defer(device->loop, &entry->completed);
}

int queue_init(struct base_device *base)
{
	const struct emulation *emulation = base->device.config.emulation;

	list_init(&base->foreground);
	list_init(&base->background);
	list_init(&base->bounce.waiting);
	list_init(&base->range_waiting);
	list_init(&base->sync_waiting);
	list_init(&base->idle);
	list_init(&base->in_flight);
	list_init(&base->replay.waiting);
	shared_sync_init(&base->shared_sync);
	step_init(base);
	base->watchdog.expired = watchdog_expired;
	base->background_depth = 1;
	base->background_best_ns = NS_PER_S;
	if (!base->handle)
		return 0;

	size_t depth = min_u64(base->handle->depth, emulation ? emulation->depth : MAX_QUEUE_DEPTH);
	size_t stride =
		align_up(offsetof(struct queue_entry, command) + base->driver->command_bytes,
			 _Alignof(struct queue_entry));

	base->entries = calloc(depth, stride);
	base->bounce.data = aligned_alloc(BUFFER_PAGE_BYTES, BOUNCE_BYTES);
	if (!base->entries || !base->bounce.data)
		return -ENOMEM;
	for (size_t i = 0; i < depth; i++) {
		struct queue_entry *entry = (struct queue_entry *)(base->entries + i * stride);

		entry->emulated.fire = emulation_over;
		entry->completed.run = command_completed;
		list_append(&base->idle, &entry->link);
	}
	return 0;
}
