/*
 * Which parts of a container are holes: the device's answer, with dirty blocks shown as data. The
 * buffer holds two tables, the final one and then the device's.
 */
#include "daemon/cache/path.h"

#include "daemon/cache/writeback/cleaner.h"

/* An answer may stop short, and does after looking at this many dirty blocks. */
#define MAX_DIRTY_BLOCKS BOUND(8192, 3)

static struct allocation *tables_of(const struct request *request)
{
	return (struct allocation *)request->buffer->data;
}

const struct allocation *request_allocation(const struct request *request)
{
	return tables_of(request);
}

/* Add the device's hole from `at` to `end`. False if the answer has to end in it. */
static bool add_hole(const struct request *request, uint64_t at, uint64_t end, uint32_t flags,
		     unsigned *budget)
{
	const struct container *container = request->container;
	struct allocation *answer = tables_of(request);

	while (at < end) {
		uint64_t dirty = cleaner_next_dirty(container, at >> container->cache->block_shift);

		if (dirty == BLOCK_NONE || block_offset(container, dirty) >= end)
			return allocation_add(answer, end - at, flags);

		uint64_t from = max_u64(block_offset(container, dirty), at);
		uint64_t to = min_u64(block_offset(container, dirty + 1), end);

		if (!allocation_add(answer, from - at, flags) ||
		    !allocation_add(answer, to - from, 0) || !--*budget)
			return false;
		at = to;
	}
	return true;
}

static void device_answered(struct transfer *transfer, int err)
{
	struct request *request = container_of(transfer, struct request, transfer);
	struct allocation *answer = tables_of(request), *device = answer + 1;
	uint64_t at = request->offset_bytes;
	unsigned budget = MAX_DIRTY_BLOCKS;
	bool room = !err;

	answer->count = 0;
	for (uint32_t i = 0; room && i < device->count; i++) {
		const struct allocation_run *run = &device->runs[i];

		room = run->flags
			       ? add_hole(request, at, at + run->length_bytes, run->flags, &budget)
			       : allocation_add(answer, run->length_bytes, 0);
		at += run->length_bytes;
	}
	request_finish(request, err);
}

static void ask_device(struct request *request)
{
	struct io io = request_io(request, IO_STATUS);

	io.allocation = tables_of(request) + 1;
	io.allocation->count = 0;
	transfer_start(&request->transfer, request->container, io, device_answered);
}

void status_start(struct request *request)
{
	request_lock(request, LOCK_READ_DEVICE, ask_device);
}
