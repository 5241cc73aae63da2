/* The rules by which requests and disks are held against the oracle. */
#include "tests/rig/judge.h"

#include <errno.h>

#include "daemon/cache/move.h"
#include "tests/rig/clock.h"
#include "tests/rig/log.h"

/* Those of its map, and then those of its move's target. NULL past the last. */
static const struct extent *extent_of(const struct lun *lun, uint32_t index)
{
	const struct container *container = lun->container;

	if (index < container->map.count)
		return &container->map.extents[index];
	index -= container->map.count;
	return container->move && index < container->move->target.count
		       ? &container->move->target.extents[index]
		       : NULL;
}

static bool lies_on(const struct lun *lun, const struct disk *disk)
{
	const struct extent *extent;

	for (uint32_t i = 0; (extent = extent_of(lun, i)); i++)
		if (disk_behind(extent->device) == disk)
			return true;
	return false;
}

static bool has_pending_writes(const struct lun *lun, const struct disk *disk)
{
	const struct extent *extent;

	if (!lun->container)
		return media_has_pending(&disk->media, 0, disk->size_bytes);
	for (uint32_t i = 0; (extent = extent_of(lun, i)); i++)
		if (disk_behind(extent->device) == disk &&
		    media_has_pending(&disk->media, extent->device_offset_bytes,
				      extent->length_bytes))
			return true;
	return false;
}

static void note_heirs(struct rig *rig, const struct disk *disk)
{
	for (struct lun *lun = rig->luns; lun < rig->luns + RIG_LUNS; lun++) {
		const struct move *move = lun->container ? lun->container->move : NULL;

		if (move && move->sealed && lies_on(lun, disk))
			rig->heirs |= bit_of(rig, disk_behind(move->target.extents->device));
	}
}

static void excuse_running(struct rig *rig, const struct disk *disk, unsigned faults)
{
	for (struct ticket *ticket = rig->tickets; ticket < rig->tickets + RIG_TICKETS; ticket++)
		if (ticket->lun && !ticket->done && lies_on(ticket->lun, disk))
			ticket->faults |= faults;
}

void judge_excuse(struct rig *rig, const struct disk *disk, unsigned faults)
{
	if (faults & ~rig->log_excuses[disk - rig->disks])
		excuse_running(rig, disk, faults);
	rig->log_excuses[disk - rig->disks] = faults;
}

static void note_fault(struct disk_observer *observer, struct disk *disk, enum fault fault)
{
	struct rig *rig = container_of(observer, struct rig, observer);

	rig->faults++;
	if (fault == FAULT_LOSS)
		note_heirs(rig, disk);
	excuse_running(rig, disk, fault);
}

static void note_loss(struct disk_observer *observer, struct disk *disk)
{
	struct rig *rig = container_of(observer, struct rig, observer);

	if (disk->media.pending_bytes)
		rig->dropped |= bit_of(rig, disk);
	for (struct lun *lun = rig->luns; lun < rig->luns + RIG_LUNS; lun++)
		if (has_pending_writes(lun, disk))
			lun->lost_on |= bit_of(rig, disk);
}

const struct disk_observer judge_observer = {.fault = note_fault, .losing = note_loss};

void judge_accept_loss(struct rig *rig, struct disk *disk)
{
	for (struct lun *lun = rig->luns; lun < rig->luns + RIG_LUNS; lun++) {
		bool discards = disk->taken && lun->container && lun->container->dirty_blocks &&
				lies_on(lun, disk);
		bool inherited = lun->lost_on && rig->heirs & bit_of(rig, disk);

		if (discards || inherited || lun->lost_on & bit_of(rig, disk))
			oracle_forgive(&lun->oracle);
		lun->lost_on &= ~bit_of(rig, disk);
		for (unsigned i = 0; i < lun->oracle.count; i++)
			lun->oracle.changes[i].unaccepted &= ~bit_of(rig, disk);
	}
	disk->has_lost = false;
	if (device_latched(disk->device) && list_empty(&disk->running))
		rig->dropped &= ~bit_of(rig, disk);
}

static void mark(struct rig *rig, enum change_kind kind, const struct disk *disk,
		 uint64_t offset_bytes, uint64_t length_bytes)
{
	const struct extent *extent;

	for (struct lun *lun = rig->luns; lun < rig->luns + RIG_LUNS; lun++) {
		for (uint32_t i = 0; lun->container && (extent = extent_of(lun, i)); i++) {
			uint64_t base = extent->device_offset_bytes;
			uint64_t from = max_u64(offset_bytes, base);
			uint64_t to =
				min_u64(offset_bytes + length_bytes, base + extent->length_bytes);

			if (disk_behind(extent->device) == disk && from < to)
				oracle_begin(&lun->oracle, kind, extent->start_bytes + from - base,
					     to - from, NULL)
					->unaccepted = kind == CHANGE_LOSS ? bit_of(rig, disk) : 0;
		}
	}
}

void judge_spoil(struct rig *rig, const struct disk *disk, uint64_t offset_bytes,
		 uint64_t length_bytes)
{
	mark(rig, CHANGE_TRIM, disk, offset_bytes, length_bytes);
}

void judge_lose(struct rig *rig, const struct disk *disk, uint64_t offset_bytes,
		uint64_t length_bytes)
{
	trace("  the log has lost %ju+%ju of disk %s", (uintmax_t)offset_bytes,
	      (uintmax_t)length_bytes, disk->name);
	mark(rig, CHANGE_LOSS, disk, offset_bytes, length_bytes);
	note_heirs(rig, disk);
	rig->disks[disk - rig->disks].has_lost = true;
	rig->faults++;
}

void judge_take_back_losses(struct rig *rig, const struct disk *disk)
{
	for (struct lun *lun = rig->luns; lun < rig->luns + RIG_LUNS; lun++)
		for (unsigned i = 0; i < lun->oracle.count; i++)
			if (lun->oracle.changes[i].unaccepted & bit_of(rig, disk))
				lun->oracle.changes[i].end_bytes =
					lun->oracle.changes[i].offset_bytes;
}

/* After a disk has lost writes of the container, only what was durable can be demanded. */
static void expect(const struct lun *lun, uint64_t offset_bytes, uint64_t length_bytes,
		   const uint8_t *data, uint64_t began, bool only_durable, const char *otherwise)
{
	uint64_t wrong = oracle_find_wrong(&lun->oracle, offset_bytes, length_bytes, data, began,
					   only_durable || lun->lost_on);

	if (wrong != UINT64_MAX)
		rig_fail(lun->rig, "%s at offset %ju", otherwise, (uintmax_t)wrong);
}

/* Bytes of a container that lie side by side on one disk. */
struct place {
	const struct disk *disk;
	uint64_t offset_bytes, length_bytes;
};

static struct place place_of(const struct lun *lun, uint64_t at, uint64_t end_bytes)
{
	const struct extent *extent = map_extent_at(&lun->container->map, at);

	return (struct place){
		disk_behind(extent->device),
		extent_device_offset(extent, at),
		min_u64(extent->start_bytes + extent->length_bytes, end_bytes) - at,
	};
}

static void judge_replay(const struct lun *lun, const struct stored_replay *replay, bool power_cut,
			 uint64_t offset_bytes, uint64_t end_bytes)
{
	bool defers = (lun->has_deferred && lun->container->dirty_blocks) || lun->rig->log_dropped;

	for (uint64_t at = offset_bytes; at < end_bytes;) {
		struct place place = place_of(lun, at, end_bytes);
		const struct media *media = &place.disk->media;
		const uint8_t *data =
			(power_cut ? media->durable : media->live) + place.offset_bytes;

		expect(lun, at, place.length_bytes,
		       stored_replay_apply(replay, place.disk, place.offset_bytes,
					   place.length_bytes, data),
		       UINT64_MAX, power_cut || defers,
		       power_cut ? "a power cut would lose a flushed byte"
				 : "the disk lacks a byte that was promised");
		at += place.length_bytes;
	}
}

/* A start without an anchor is refused, which is no silent loss. */
void judge_disks(const struct lun *lun, uint64_t offset_bytes, uint64_t length_bytes)
{
	for (int power_cut = 1; power_cut >= 0; power_cut--) {
		const struct stored_replay *replays;
		unsigned count = stored_log_replays(lun->rig, power_cut, &replays);

		for (unsigned i = 0; i < count; i++)
			if (!replays[i].anchorless)
				judge_replay(lun, &replays[i], power_cut, offset_bytes,
					     offset_bytes + length_bytes);
	}
}

static bool has_changed_since(const struct oracle *oracle, uint64_t tick, uint64_t offset_bytes,
			      uint64_t end_bytes)
{
	for (const struct change *change = oracle->changes;
	     change < oracle->changes + oracle->count; change++)
		if (change->ended > tick && change->offset_bytes < end_bytes &&
		    offset_bytes < change->end_bytes)
			return true;
	return false;
}

/* Of a block that has been written again meanwhile, a log may hold the only version since. */
void judge_disks_alone(const struct lun *lun, uint64_t began)
{
	uint64_t block_bytes = lun->rig->cache->config.block_bytes;
	uint64_t size_bytes = lun->container->map.size_bytes;

	for (uint64_t at = 0; at < size_bytes;) {
		uint64_t block = align_down(at, block_bytes);
		struct place place = place_of(lun, at, min_u64(block + block_bytes, size_bytes));

		if (!has_changed_since(&lun->oracle, began, block, block + block_bytes))
			expect(lun, at, place.length_bytes,
			       place.disk->media.durable + place.offset_bytes, began, false,
			       "the disks alone lack a byte after a flush");
		at += place.length_bytes;
	}
}

/* A record that a replay would find takes the place of what the disk has. */
static bool is_allocated(const struct stored_replay *replay, const struct disk *disk, uint64_t at)
{
	for (unsigned i = replay->count; i--;) {
		const struct record *record = &replay->records[i].record;

		if (replay->records[i].disk == disk &&
		    at - record->offset_bytes < record->length_bytes)
			return record->type == RECORD_ZERO_ALLOCATED;
	}
	return media_is_allocated(&disk->media, at, 1);
}

static void check_no_hole(const struct lun *lun, const struct change *change)
{
	const struct stored_replay *replay;

	stored_log_replays(lun->rig, false, &replay);
	if (replay->anchorless || lun->rig->log_dropped)
		return;
	for (uint64_t at = change->offset_bytes; at < change->end_bytes;) {
		struct place place = place_of(lun, at, change->end_bytes);

		if (!is_allocated(replay, place.disk, place.offset_bytes))
			rig_fail(lun->rig, "a hole in spite of NO_HOLE at offset %ju",
				 (uintmax_t)at);
		at += min_u64(place.length_bytes, SECTOR_BYTES - place.offset_bytes % SECTOR_BYTES);
	}
}

static unsigned lasting_faults(const struct lun *lun)
{
	const struct extent *extent;
	unsigned faults = lun->rig->writes_unrecorded ? FAULT_WRITE : 0;

	for (uint32_t i = 0; (extent = extent_of(lun, i)); i++) {
		const struct disk *disk = disk_behind(extent->device);

		faults |= disk_lasting_faults(disk) | lun->rig->log_excuses[disk - lun->rig->disks];
		if (lun->rig->heirs & bit_of(lun->rig, disk) && device_latched(extent->device))
			faults |= FAULT_LOSS;
	}
	return faults;
}

static bool is_explained(const struct ticket *ticket)
{
	const struct request *request = &ticket->request;
	unsigned faults = ticket->faults | lasting_faults(ticket->lun);

	if (ticket->err == -ENOTSUP)
		return request->flags & REQUEST_FAST_ZERO;
	if (request->type == REQUEST_FLUSH || (ticket->change && request->flags & REQUEST_FUA))
		return faults;
	return faults & (ticket->change ? FAULT_IO | FAULT_WRITE : FAULT_IO);
}

static struct change *begin_change(struct oracle *oracle, const struct request *request,
				   uint8_t *payload)
{
	uint64_t offset_bytes = request->offset_bytes, length_bytes = request->length_bytes;

	switch (request->type) {
	case REQUEST_WRITE:
		return oracle_begin(oracle, CHANGE_WRITE, offset_bytes, length_bytes, payload);
	case REQUEST_ZERO:
		return oracle_begin(oracle, CHANGE_ZERO, offset_bytes, length_bytes, NULL);
	case REQUEST_TRIM:
		return oracle_begin(oracle, CHANGE_TRIM, offset_bytes, length_bytes, NULL);
	default:
		return NULL;
	}
}

static void trace_ticket(const struct ticket *ticket, const char *step)
{
	static const char *const names[] = {
		[REQUEST_READ] = "read",     [REQUEST_WRITE] = "write",
		[REQUEST_FLUSH] = "flush",   [REQUEST_TRIM] = "trim",
		[REQUEST_ZERO] = "zero",     [REQUEST_PREFETCH] = "prefetch",
		[REQUEST_STATUS] = "status", [REQUEST_DROP] = "drop",
	};
	const struct request *request = &ticket->request;

	trace("%s #%ju: %s %ju+%ju, flags %#x, %s %d", ticket->lun->container->name,
	      (uintmax_t)ticket->began, names[request->type], (uintmax_t)request->offset_bytes,
	      (uintmax_t)request->length_bytes, request->flags, step, ticket->err);
}

void judge_begin(struct ticket *ticket, uint8_t *payload)
{
	struct lun *lun = ticket->lun;

	ticket->began = oracle_tick(&lun->oracle);
	ticket->change = begin_change(&lun->oracle, &ticket->request, payload);
	ticket->faults = lasting_faults(lun);
	trace_ticket(ticket, "begins with");
}

void judge_withdraw(struct ticket *ticket)
{
	trace_ticket(ticket, "is withdrawn with");
	if (ticket->change)
		oracle_withdraw(&ticket->lun->oracle, ticket->change);
	ticket->change = NULL;
}

void judge_end(struct ticket *ticket, int err)
{
	const struct request *request = &ticket->request;
	struct lun *lun = ticket->lun;
	bool fua = request->flags & REQUEST_FUA;

	if (err && before_each_turn)
		before_each_turn(); /* The cause may have come in this very turn. */
	ticket->done = true;
	ticket->err = err;
	trace_ticket(ticket, "gives");
	if (ticket->change)
		oracle_end(&lun->oracle, ticket->change, !err, fua);
	if (err) {
		if (!is_explained(ticket))
			rig_fail(lun->rig, "an error that no fault explains at offset %ju",
				 (uintmax_t)request->offset_bytes);
	} else if (request->type == REQUEST_FLUSH) {
		oracle_flushed(&lun->oracle, ticket->began);
		judge_disks(lun, 0, lun->container->map.size_bytes);
	} else if (ticket->change && fua) {
		judge_disks(lun, request->offset_bytes, request->length_bytes);
	} else if (ticket->change && request->flags & REQUEST_NO_HOLE &&
		   !oracle_has_changed(&lun->oracle, ticket->change + 1, request->offset_bytes,
				       request->length_bytes)) {
		check_no_hole(lun, ticket->change);
	}
}

uint64_t judge_data(const struct ticket *ticket, uint64_t skip_bytes, const struct iovec *piece)
{
	uint64_t at = ticket->request.offset_bytes + skip_bytes;

	if (!piece)
		rig_fail(ticket->lun->rig, "a read came short at offset %ju", (uintmax_t)at);
	expect(ticket->lun, at, piece->iov_len, piece->iov_base, ticket->began, false,
	       "a stale read");
	return piece->iov_len;
}

void judge_status(const struct ticket *ticket, const struct allocation *allocation)
{
	const struct request *request = &ticket->request;
	uint64_t at = request->offset_bytes;

	for (uint32_t i = 0; i < allocation->count; at += allocation->runs[i++].length_bytes)
		if (allocation->runs[i].flags & ALLOCATION_ZERO)
			expect(ticket->lun, at, allocation->runs[i].length_bytes, NULL,
			       ticket->began, false, "data shown as a hole");
	if (!allocation->count || at > request->offset_bytes + request->length_bytes)
		rig_fail(ticket->lun->rig, "a status of the wrong length at offset %ju",
			 (uintmax_t)at);
}
