/* The clients' requests. */
#include "tests/rig/schedule/schedule.h"

static uint32_t some_flags(struct schedule *schedule, enum request_type type)
{
	uint32_t flags = one_in(schedule, 6) ? REQUEST_FUA : 0;

	if (type == REQUEST_ZERO && one_in(schedule, 4))
		flags |= REQUEST_FAST_ZERO;
	if (type == REQUEST_ZERO && one_in(schedule, 3))
		flags |= REQUEST_NO_HOLE;
	return flags;
}

static void submit_any(struct schedule *schedule, struct lun *lun)
{
	static const enum request_type mix[] = {
		REQUEST_READ,  REQUEST_READ,  REQUEST_READ,  REQUEST_READ,   REQUEST_READ,
		REQUEST_READ,  REQUEST_READ,  REQUEST_WRITE, REQUEST_WRITE,  REQUEST_WRITE,
		REQUEST_WRITE, REQUEST_WRITE, REQUEST_WRITE, REQUEST_WRITE,  REQUEST_FLUSH,
		REQUEST_FLUSH, REQUEST_ZERO,  REQUEST_TRIM,  REQUEST_STATUS, REQUEST_PREFETCH,
		REQUEST_DROP,
	};
	uint64_t size_bytes = lun->container->map.size_bytes;
	uint64_t offset_bytes = some_bytes(schedule, size_bytes);
	uint64_t length_bytes =
		some_bytes(schedule, (one_in(schedule, 6) ? 12 : 3) * schedule->block_bytes);
	enum request_type type = mix[below(schedule, ARRAY_SIZE(mix))];

	length_bytes = min_u64(length_bytes ? length_bytes : schedule->block_bytes,
			       size_bytes - offset_bytes);
	rig_submit(lun, type, offset_bytes, length_bytes, some_flags(schedule, type));
}

static void read_on(struct schedule *schedule, struct lun *lun)
{
	for (uint64_t reads = 1 + below(schedule, 4); reads; reads--) {
		if (schedule->stream_bytes + 2 * KIB > lun->container->map.size_bytes)
			schedule->stream_bytes = 0;
		rig_submit(lun, REQUEST_READ, schedule->stream_bytes, 2 * KIB, 0);
		schedule->stream_bytes += 2 * KIB;
	}
}

void clients_submit(struct schedule *schedule, struct lun *lun)
{
	const struct plan *plan = plan_of(schedule, lun);

	if (plan->resizing_to_bytes && plan->resizing_to_bytes < plan->size_bytes)
		return;
	if (lun == schedule->rig->luns && one_in(schedule, 6))
		read_on(schedule, lun);
	else
		submit_any(schedule, lun);
}

/* Some clients are slow to take their data. */
void clients_collect_some(struct schedule *schedule)
{
	struct rig *rig = schedule->rig;

	for (struct ticket *ticket = rig->tickets; ticket < rig->tickets + RIG_TICKETS; ticket++)
		if (ticket->lun && (ticket->done ? !one_in(schedule, 3) : one_in(schedule, 200)))
			rig_collect(ticket);
}

void clients_leave(struct schedule *schedule, const struct lun *lun)
{
	struct rig *rig = schedule->rig;

	for (struct ticket *ticket = rig->tickets; ticket < rig->tickets + RIG_TICKETS; ticket++)
		if (ticket->lun && (!lun || ticket->lun == lun))
			rig_collect(ticket);
}
