/*
 * Tracks which changes are durable, and so which syncs must go to the source. Syncs run one at a
 * time, because the kernel reports a failure to only one of them.
 */
#include "blkmap/base_device.h"

bool sync_is_needed(const struct base_device *base)
{
	return base->sync.changes > base->sync.synced_changes;
}

bool sync_has_changes_at_risk(const struct base_device *base)
{
	return sync_is_needed(base) && base->sync.changes > base->sync.accepted_changes;
}

void sync_note_change(struct base_device *base, const struct io *change)
{
	base->sync.changes++;
	if (io_is_clients(change->origin) && change->op != IO_TRIM)
		base->sync.client_changes = base->sync.changes;
	if (base->handle->writes_through)
		base->sync.synced_changes = base->sync.changes;
	idle_sync_schedule(base);
}

void sync_accept_loss(struct base_device *base)
{
	base->sync.accepted_changes = base->sync.changes;
	base->sync.ever_accepted = true;
}

void sync_connection_ended(struct base_device *base)
{
	if (sync_is_needed(base) && !base->stopped)
		health_latch(base, -ENOTCONN);
	else if (base->sync.failed_change_ns)
		base->device.losses++; /* No client's: see io_sync_covers_failed_changes(). */
	base->sync.synced_changes = base->sync.changes; /* Nothing can sync them now. */
}

static bool has_anything_at_risk(const struct base_device *base)
{
	return (!base->sync.ever_synced && !base->sync.ever_accepted) ||
	       sync_has_changes_at_risk(base);
}

bool sync_is_given_up(const struct base_device *base)
{
	bool would_be_sent =
		sync_is_needed(base) || !base->sync.ever_synced || base->sync.failed_change_ns;

	return would_be_sent && base->sync.last_failed && !has_anything_at_risk(base);
}

/*
 * The first sync is sent if it can be: an earlier server may have left writes behind. So is any to
 * a source that has shrunk or is gone, which refuses it until it is back.
 */
bool sync_is_covered(const struct base_device *base, const struct device_io *io)
{
	if (io->io.flags & IO_IF_AT_RISK && !has_anything_at_risk(base))
		return true;
	if ((base->shrunk_below_bytes || base->gone) && !base->device.read_only)
		return false;
	if (base->sync.failed_change_ns && io_sync_covers_failed_changes(&io->io))
		return false;
	return io->sync_through <= base->sync.synced_changes &&
	       (base->sync.ever_synced || base->link != LINK_UP || base->timed_out);
}

/*
 * Even with nothing to write, a sync confirms that the earlier writes are still there: an image may
 * vanish.
 */
bool sync_needs_source(const struct base_device *base, const struct device_io *io)
{
	if (base->latched)
		return false;
	return !sync_is_covered(base, io) ||
	       (!(io->io.flags & IO_IF_AT_RISK) && !base->stopped && health_is_reachable(base) &&
		base->handle->may_vanish);
}

void sync_start(struct base_device *base, struct device_io *io)
{
	if (!sync_needs_source(base, io)) {
		queue_finish(base, io, base->latched ? -EIO : 0);
	} else if (base->sync.in_flight) {
		list_append(&base->sync.waiting, &io->task.link);
	} else {
		uint32_t flags = sync_is_covered(base, io) ? IO_PROBE : 0;

		base->sync.in_flight = true;
		queue_launch(base, io,
			     &(struct io){.op = IO_SYNC, .flags = flags, .origin = io->io.origin});
	}
}

void sync_ahead_of(struct base_device *base, struct device_io *io)
{
	base->sync.in_flight = true;
	queue_launch(base, io, &(struct io){.op = IO_SYNC, .origin.purpose = IO_FOR_DEVICE});
}

/* Group commit: the syncs that waited for one that covers them need no probe of their own. */
static void finish_covered_syncs(struct base_device *base)
{
	struct list waiting;

	list_take(&waiting, &base->sync.waiting);
	while (!list_empty(&waiting)) {
		struct device_io *io = list_pop(&waiting, struct device_io, task.link);

		if (!base->latched && sync_is_covered(base, io))
			queue_finish(base, io, 0);
		else
			list_append(&base->sync.waiting, &io->task.link);
	}
}

void sync_completed(struct base_device *base, const struct queue_entry *entry)
{
	base->sync.in_flight = false;
	if (entry->result >= 0) {
		base->sync.last_failed = false;
		if (!(entry->command.io.flags & IO_PROBE)) {
			base->sync.synced_changes =
				max_u64(base->sync.synced_changes, entry->sync_through);
			base->sync.ever_synced = true;
			if (base->sync.failed_change_ns < entry->started_ns)
				base->sync.failed_change_ns = 0;
		}
		finish_covered_syncs(base);
	} else if (entry->result != SOURCE_SHRUNK && entry->result != SOURCE_GONE &&
		   (entry->result != -ENOTCONN || base->link == LINK_UP)) {
		base->sync.last_failed = true;
		health_latch(base, (int)entry->result);
	}
	list_splice(base->unscheduled.next, &base->sync.waiting);
}
