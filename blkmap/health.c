/* What a device's commands say about it: counters, latency, and a state that is logged once. */
#include "blkmap/base_device.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "util/log.h"

/* A bad sector makes a device fail and recover by turns; that is logged only this often. */
#define QUIET_NS (30 * NS_PER_S)

/* What lies nearer to the last read may come from a disk's own buffer. */
#define SEEK_BYTES (8 * MIB)

static const char *describe(int err)
{
	if (err == -ENOTCONN)
		return "the connection was lost";
	if (err == -ENODATA)
		return "medium error";
	return err == MEDIUM_SHRUNK ? "it has shrunk" : strerror(-err);
}

static bool has_fault(const struct drive *drive)
{
	return drive->link != LINK_UP || drive->orphans || drive->reads_failing ||
	       drive->writes_failing || drive->shrunk_below_bytes || drive->gone;
}

enum device_state device_state(const struct device *device)
{
	const struct drive *drive = drive_of(device);

	if (!drive->driver)
		return DEVICE_MISSING;
	if (drive->link != LINK_UP && !drive->taken)
		return DEVICE_RECONNECTING;
	return has_fault(drive) || drive->latched ? DEVICE_FAILED : DEVICE_OK;
}

const char *device_state_name(enum device_state state)
{
	static const char *const names[] = {
		[DEVICE_OK] = "ok",
		[DEVICE_FAILED] = "failed",
		[DEVICE_RECONNECTING] = "reconnecting",
		[DEVICE_MISSING] = "missing",
	};

	return names[state];
}

const char *device_fault(const struct device *device)
{
	const struct drive *drive = drive_of(device);

	if (has_fault(drive))
		return drive->fault;
	return drive->latched ? drive->latch_cause : "";
}

uint32_t device_depth(const struct device *device)
{
	return drive_of(device)->operations;
}

bool device_reachable(const struct device *device)
{
	return drive_of(device)->link == LINK_UP && !drive_of(device)->orphans;
}

bool device_takes_deferred_writes(const struct device *device)
{
	return !device->foreign && !drive_of(device)->gone &&
	       device_state(device) != DEVICE_MISSING;
}

bool device_latched(const struct device *device)
{
	return drive_of(device)->latched;
}

bool device_taken(const struct device *device)
{
	return drive_of(device)->taken;
}

void health_note_fault(struct drive *drive, const char *format, ...)
{
	uint64_t now_ns = loop_now_ns(drive->device.loop);
	bool routine = drive->link == LINK_UP && !drive->orphans;
	va_list args;

	va_start(args, format);
	vsnprintf(drive->fault, sizeof(drive->fault), format, args);
	va_end(args);
	if (drive->fault_logged || (routine && now_ns < drive->quiet_until_ns))
		return;
	drive->fault_logged = true;
	drive->quiet_until_ns = now_ns + QUIET_NS;
	log_error("backend \"%s\" is %s: %s", drive->device.config.name,
		  device_state_name(device_state(&drive->device)), drive->fault);
}

void health_note_recovery(struct drive *drive)
{
	if (!drive->fault_logged || has_fault(drive))
		return;
	drive->fault_logged = false;
	log_info("backend \"%s\" works again", drive->device.config.name);
}

void device_latch(struct device *device, const char *cause)
{
	struct drive *drive = drive_of(device);

	device->losses++;
	device->lost_since_sync = true;
	if (drive->latched)
		return;
	drive->latched = true;
	snprintf(drive->latch_cause, sizeof(drive->latch_cause),
		 "unsynced writes may be lost (%s); flushes fail until `ancrctl clear-error`",
		 cause);
	log_error("backend \"%s\": %s", device->config.name, drive->latch_cause);
	list_for_each (watcher, &device->watchers, struct device_watcher, link)
		if (watcher->latched)
			watcher->latched(watcher);
}

void health_latch(struct drive *drive, int err)
{
	device_latch(&drive->device, describe(err));
}

void health_tell_watchers(struct drive *drive)
{
	list_for_each (watcher, &drive->device.watchers, struct device_watcher, link)
		if (watcher->suspect)
			watcher->suspect(watcher);
}

void device_clear_error(struct device *device)
{
	struct drive *drive = drive_of(device);

	/* The cache may hold writes that the device lost. From now on the device is right. */
	if (drive->latched || drive->gone) {
		drive->forgiven_changes = drive->changes;
		drive->ever_forgiven = true;
		health_tell_watchers(drive);
	}
	drive->latched = drive->reads_failing = drive->writes_failing = false;
	shared_sync_note_change(drive); /* None was sent while it was latched. */
	link_retake(drive);
	health_note_recovery(drive);
}

static void count(struct device *device, const struct io *command, uint64_t bytes, uint64_t took_ns)
{
	struct device_stats *stats = &device->stats;
	enum io_op op = command->op;

	stats->flushes += op == IO_SYNC && !(command->flags & IO_PROBE);
	stats->trims += op == IO_TRIM;
	stats->zeroes += op == IO_ZERO;
	if (op == IO_READ) {
		stats->reads++;
		stats->read_bytes += bytes;
		histogram_add(&stats->read_latency, took_ns);
	} else if (op == IO_WRITE) {
		stats->writes++;
		stats->write_bytes += bytes;
		histogram_add(&stats->write_latency, took_ns);
	}
}

static void time_read(struct drive *drive, const struct io *command, uint64_t bytes,
		      uint64_t took_ns)
{
	struct device *device = &drive->device;
	uint64_t distance_bytes = max_u64(command->offset_bytes, drive->read_end_bytes) -
				  min_u64(command->offset_bytes, drive->read_end_bytes);

	latency_sample(&device->latency, loop_now_ns(device->loop), took_ns, bytes);
	if (distance_bytes >= SEEK_BYTES)
		latency_sample(&device->seek_latency, loop_now_ns(device->loop), took_ns, bytes);
	drive->read_end_bytes = command->offset_bytes + bytes;
}

static void note_shrunk(struct drive *drive, const struct io *command)
{
	drive->shrunk_below_bytes = command->op == IO_READ
					    ? command->offset_bytes + command->length_bytes
					    : drive->device.size_bytes;
	health_note_fault(drive, "%s; give it its %ju bytes back", describe(MEDIUM_SHRUNK),
			  (uintmax_t)drive->device.size_bytes);
	if (drive->changes > drive->synced_changes)
		health_latch(drive, MEDIUM_SHRUNK);
}

static void note_gone(struct drive *drive)
{
	drive->gone = true;
	health_note_fault(drive, "%s", drive->medium->gone_cause);
	if (drive->changes > max_u64(drive->synced_changes, drive->forgiven_changes))
		device_latch(&drive->device, "it was gone before they were synced");
}

/* Reading the part that is left does not make a shrunken file well, nor any read a deleted one. */
static void note_return(struct drive *drive, const struct io *command)
{
	bool stores = io_changes_data(command->op) || command->op == IO_SYNC;
	bool regrown = drive->shrunk_below_bytes &&
		       (stores ||
			command->offset_bytes + command->length_bytes >= drive->shrunk_below_bytes);

	if (!regrown && !(drive->gone && stores))
		return;
	drive->shrunk_below_bytes = 0;
	drive->gone = drive->gone && !stores;
	health_tell_watchers(drive);
}

void health_note_command(struct drive *drive, const struct io *command, int64_t result, int err,
			 uint64_t took_ns)
{
	bool changes = io_changes_data(command->op);
	bool *failing = changes ? &drive->writes_failing : &drive->reads_failing;

	drive->device.stats.errors +=
		(err && err != -ENOTSUP) || (command->op == IO_SYNC && result < 0);
	if (err == MEDIUM_SHRUNK || result == MEDIUM_SHRUNK) {
		note_shrunk(drive, command);
	} else if (result == MEDIUM_GONE) {
		note_gone(drive);
	} else if (err && err != -ENOTSUP) {
		*failing = true;
		health_note_fault(drive, "cannot %s at offset %ju: %s", changes ? "write" : "read",
				  (uintmax_t)command->offset_bytes, describe(err));
	} else if (result >= 0) {
		count(&drive->device, command, (uint64_t)result, took_ns);
		if (command->op == IO_SYNC && !(command->flags & IO_PROBE) && !drive->latched)
			drive->device.lost_since_sync = false;
		if (command->op == IO_READ)
			time_read(drive, command, (uint64_t)result, took_ns);
		if (command->op != IO_SYNC && command->op != IO_STATUS)
			*failing = false;
		note_return(drive, command);
		health_note_recovery(drive);
	}
}
