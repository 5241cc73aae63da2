/* The rules by which requests and disks are held against the oracle. */
#include "tests/rig/judge.h"

#include <errno.h>

#include "daemon/cache/move.h"
#include "tests/rig/log.h"

static unsigned bit_of(const struct rig *rig, const struct disk *disk)
{
	return 1U << (disk - rig->disks);
}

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

static void note_fault(struct disk_observer *observer, struct disk *disk, enum fault fault)
{
	struct rig *rig = container_of(observer, struct rig, observer);

	rig->faults++;
	if (fault == FAULT_LOSS)
		note_heirs(rig, disk);
	for (struct ticket *ticket = rig->tickets; ticket < rig->tickets + RIG_TICKETS; ticket++)
		if (ticket->lun && !ticket->done && lies_on(ticket->lun, disk))
			ticket->faults |= fault;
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
	}
	disk->has_lost = false;
	if (device_latched(disk->device) && list_empty(&disk->running))
		rig->dropped &= ~bit_of(rig, disk);
}

void judge_spoil(struct rig *rig, const struct disk *disk, uint64_t offset_bytes,
		 uint64_t length_bytes)
{
	const struct extent *extent;

	for (struct lun *lun = rig->luns; lun < rig->luns + RIG_LUNS; lun++) {
		for (uint32_t i = 0; (extent = extent_of(lun, i)); i++) {
			uint64_t base = extent->device_offset_bytes;
			uint64_t from = max_u64(offset_bytes, base);
			uint64_t to =
				min_u64(offset_bytes + length_bytes, base + extent->length_bytes);

			if (disk_behind(extent->device) == disk && from < to)
				oracle_begin(&lun->oracle, CHANGE_TRIM,
					     extent->start_bytes + from - base, to - from, NULL);
		}
	}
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
	const struct media *media;
	uint64_t offset_bytes, length_bytes;
};

static struct place place_of(const struct lun *lun, uint64_t at, uint64_t end_bytes)
{
	const struct extent *extent = map_extent_at(&lun->container->map, at);

	return (struct place){
		&disk_behind(extent->device)->media,
		extent->device_offset_bytes + at - extent->start_bytes,
		min_u64(extent->start_bytes + extent->length_bytes, end_bytes) - at,
	};
}

void judge_disks(const struct lun *lun, uint64_t offset_bytes, uint64_t length_bytes)
{
	bool defers = lun->has_deferred && lun->container->dirty_blocks;

	for (uint64_t at = offset_bytes; at < offset_bytes + length_bytes;) {
		struct place place = place_of(lun, at, offset_bytes + length_bytes);

		expect(lun, at, place.length_bytes, place.media->durable + place.offset_bytes,
		       UINT64_MAX, true, "a power cut would lose a flushed byte");
		expect(lun, at, place.length_bytes, place.media->live + place.offset_bytes,
		       UINT64_MAX, defers, "the disk lacks a byte that was promised");
		at += place.length_bytes;
	}
}

static void check_no_hole(const struct lun *lun, const struct change *change)
{
	for (uint64_t at = change->offset_bytes; at < change->end_bytes;) {
		struct place place = place_of(lun, at, change->end_bytes);

		if (!media_is_allocated(place.media, place.offset_bytes, place.length_bytes))
			rig_fail(lun->rig, "a hole in spite of NO_HOLE at offset %ju",
				 (uintmax_t)at);
		at += place.length_bytes;
	}
}

static unsigned lasting_faults(const struct lun *lun)
{
	const struct extent *extent;
	unsigned faults = lun->rig->writes_unrecorded ? FAULT_WRITE : 0;

	for (uint32_t i = 0; (extent = extent_of(lun, i)); i++) {
		const struct disk *disk = disk_behind(extent->device);

		faults |= disk_lasting_faults(disk);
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
