/*
 * Retries the commands that a lost connection left unanswered. Any of them may be what made the
 * server hang up, so each is sent again alone, after a sync, where it can harm no other. It fails
 * if that ends two connections, of which the first had answered something else, or when the grace
 * period for reconnecting runs out. For a while, new operations on its range are treated alike.
 */
#include "blkmap/base_device.h"

#define SUSPECT_NS (5 * NS_PER_S) /* Longer than the cleaner's longest backoff. */

static struct suspect_range *suspects_like(struct base_device *base, const struct io *io)
{
	return io_changes_data(io->op) ? &base->retries.writes : &base->retries.reads;
}

static bool is_recent(const struct base_device *base, const struct suspect_range *range)
{
	return loop_now_ns(base->device.loop) < range->until_ns;
}

bool retry_is_suspect(struct base_device *base, const struct io *io)
{
	const struct suspect_range *range = suspects_like(base, io);

	return io->op != IO_SYNC && io->offset_bytes < range->end_bytes &&
	       range->start_bytes < io->offset_bytes + io->length_bytes && is_recent(base, range);
}

bool retry_has_suspects(const struct base_device *base)
{
	return !list_empty(&base->retries.waiting) || is_recent(base, &base->retries.reads) ||
	       is_recent(base, &base->retries.writes);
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

static void fail(struct base_device *base, struct device_io *io)
{
	if (io->io.op != IO_SYNC) {
		note_suspect(base, &io->io);
		health_note_command(base, &io->io, -ENOTCONN, -ENOTCONN, 0);
	}
	queue_finish(base, io, -EIO);
}

void retry_give_up(struct base_device *base)
{
	list_for_each (io, &base->retries.waiting, struct device_io, task.link) {
		if (io->had_retry_round) {
			list_remove(&io->task.link);
			fail(base, io);
		}
		io->had_retry_round = true;
	}
}

/* If it ends the connection again, no acknowledged write may be in doubt. */
void retry_start(struct base_device *base, struct device_io *io)
{
	if (io->io.op != IO_SYNC && sync_is_needed(base) && !base->latched &&
	    !base->device.cannot_sync)
		sync_ahead_of(base, io);
	else
		queue_start(base, io);
	base->retries.in_flight = base->in_flight_count;
}

void retry_command_lost(struct base_device *base, const struct queue_entry *entry)
{
	struct device_io *io = entry->owner;
	bool was_only_its_sync = entry->command.io.op == IO_SYNC && io->io.op != IO_SYNC;

	base->retries.hung_up = base->retries.in_flight && !was_only_its_sync;
	if (queue_unavailable(base)) {
		queue_finish(base, io, queue_unavailable(base));
	} else if (base->retries.hung_up && io->was_lost_alone) {
		fail(base, io);
	} else {
		io->had_retry_round = true;
		io->was_lost_alone = base->retries.hung_up && base->answered;
		list_append(&base->retries.waiting, &io->task.link);
	}
}
