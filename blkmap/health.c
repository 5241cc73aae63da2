/* What a device's commands say about it: counters, and a state that is logged once. */
#include "blkmap/base_device.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include "util/log.h"

/* A bad sector makes a device fail and recover again and again; that is logged only this often. */
#define QUIET_NS (30 * NS_PER_S)

static const char *describe(int err)
{
	if (err == -ENOTCONN)
		return "the connection was lost";
	if (err == -ENODATA)
		return "medium error";
	return err == SOURCE_SHRUNK ? "it has shrunk" : strerror(-err);
}

static bool has_fault(const struct base_device *base)
{
	return base->link != LINK_UP || base->timed_out || base->reads_failing ||
	       base->writes_failing || base->shrunk_below_bytes || base->gone;
}

static enum device_state state_of(const struct base_device *base)
{
	if (!base->driver)
		return DEVICE_MISSING;
	if (base->link != LINK_UP && !base->taken)
		return DEVICE_RECONNECTING;
	return has_fault(base) || base->latched ? DEVICE_FAILED : DEVICE_OK;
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

static const char *fault_of(const struct base_device *base)
{
	if (has_fault(base))
		return base->fault;
	return base->latched ? base->latch_cause : "";
}

bool health_is_reachable(const struct base_device *base)
{
	return base->link == LINK_UP && !base->timed_out;
}

struct device_status health_status(const struct layer *layer)
{
	const struct device *device = layer->device;
	const struct base_device *base = base_of(device);

	return (struct device_status){
		.state = state_of(base),
		.fault = fault_of(base),
		.reachable = health_is_reachable(base),
		.latched = base->latched,
		.syncs_given_up = sync_is_given_up(base),
		.takes_deferred_writes = base->driver && !device->foreign && !base->gone,
		.has_unsynced_client_writes =
			base->sync.client_changes > base->sync.synced_changes ||
			!base->sync.ever_synced,
		.alignment_bytes = device->alignment_bytes,
		.losses = device->losses,
		.staged_bytes = base->staged_bytes,
	};
}

uint32_t device_depth(const struct device *device)
{
	return base_of(device)->operations;
}

bool device_taken(const struct device *device)
{
	return base_of(device)->taken;
}

void health_note_fault(struct base_device *base, const char *format, ...)
{
	uint64_t now_ns = loop_now_ns(base->device.loop);
	bool routine = health_is_reachable(base);
	va_list args;

	va_start(args, format);
	vsnprintf(base->fault, sizeof(base->fault), format, args);
	va_end(args);
	if (base->fault_logged || (routine && now_ns < base->quiet_until_ns))
		return;
	base->fault_logged = true;
	base->quiet_until_ns = now_ns + QUIET_NS;
	log_error("backend \"%s\" is %s: %s", base->device.config.name,
		  device_state_name(state_of(base)), base->fault);
}

void health_note_recovery(struct base_device *base)
{
	if (!base->fault_logged || has_fault(base))
		return;
	base->fault_logged = false;
	log_info("backend \"%s\" works again", base->device.config.name);
}

void device_inherit_writes(struct device *device)
{
	struct base_device *base = base_of(device);

	if (!base->driver || device->read_only || base->sync.ever_synced)
		return;
	base->sync.client_changes = ++base->sync.changes;
	idle_sync_schedule(base);
}

void device_latch(struct device *device, const char *cause)
{
	struct base_device *base = base_of(device);

	device->losses++;
	device->lost_since_sync = true;
	if (base->latched)
		return;
	base->latched = true;
	snprintf(base->latch_cause, sizeof(base->latch_cause),
		 "unsynced writes may be lost (%s); flushes fail until `ancrctl clear-error`",
		 cause);
	log_error("backend \"%s\": %s", device->config.name, base->latch_cause);
	list_for_each (watcher, &device->watchers, struct device_watcher, link)
		if (watcher->latched)
			watcher->latched(watcher);
}

void health_latch(struct base_device *base, int err)
{
	device_latch(&base->device, describe(err));
}

void health_invalidate(struct base_device *base)
{
	list_for_each (watcher, &base->device.watchers, struct device_watcher, link)
		if (watcher->invalidate)
			watcher->invalidate(watcher);
}

void health_note_reconnect(struct base_device *base)
{
	list_for_each (watcher, &base->device.watchers, struct device_watcher, link)
		if (watcher->reconnected || watcher->invalidate)
			(watcher->reconnected ?: watcher->invalidate)(watcher);
}

void device_clear_error(struct device *device)
{
	struct base_device *base = base_of(device);

	/* The cache may hold writes that the device lost. From now on the device is right. */
	if (base->latched || base->gone) {
		sync_accept_loss(base);
		health_invalidate(base);
	}
	base->latched = base->reads_failing = base->writes_failing = false;
	idle_sync_schedule(base); /* None was sent while it was latched. */
	link_reclaim(base);
	health_note_recovery(base);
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

static void note_shrunk(struct base_device *base, const struct io *command)
{
	base->shrunk_below_bytes = command->op == IO_READ
					   ? command->offset_bytes + command->length_bytes
					   : base->device.size_bytes;
	health_note_fault(base, "%s; give it its %ju bytes back", describe(SOURCE_SHRUNK),
			  (uintmax_t)base->device.size_bytes);
	if (sync_is_needed(base))
		health_latch(base, SOURCE_SHRUNK);
}

static void note_gone(struct base_device *base)
{
	base->gone = true;
	health_note_fault(base, "%s", base->handle->gone_cause);
	if (sync_has_changes_at_risk(base))
		device_latch(&base->device, "it was gone before they were synced");
}

/*
 * Reading the part that is left does not show that a shrunken file is restored, and no read shows
 * it of a deleted one.
 */
static void note_restored(struct base_device *base, const struct io *command)
{
	bool stores = io_changes_data(command->op) || command->op == IO_SYNC;
	bool regrown = base->shrunk_below_bytes &&
		       (stores ||
			command->offset_bytes + command->length_bytes >= base->shrunk_below_bytes);

	if (!regrown && !(base->gone && stores))
		return;
	base->shrunk_below_bytes = 0;
	base->gone = base->gone && !stores;
	health_invalidate(base);
}

void health_note_command(struct base_device *base, const struct io *command, int64_t result,
			 int err, uint64_t took_ns)
{
	bool changes = io_changes_data(command->op);
	bool *failing = changes ? &base->writes_failing : &base->reads_failing;

	base->device.stats.errors +=
		(err && err != -ENOTSUP) || (command->op == IO_SYNC && result < 0);
	if (err == SOURCE_SHRUNK || result == SOURCE_SHRUNK) {
		note_shrunk(base, command);
	} else if (result == SOURCE_GONE) {
		note_gone(base);
	} else if (err && err != -ENOTSUP) {
		*failing = true;
		health_note_fault(base, "cannot %s at offset %ju: %s", changes ? "write" : "read",
				  (uintmax_t)command->offset_bytes, describe(err));
	} else if (result >= 0) {
		count(&base->device, command, (uint64_t)result, took_ns);
		if (command->op == IO_SYNC && !(command->flags & IO_PROBE) && !base->latched)
			base->device.lost_since_sync = false;
		if (command->op != IO_SYNC && command->op != IO_STATUS)
			*failing = false;
		note_restored(base, command);
		health_note_recovery(base);
	}
}
