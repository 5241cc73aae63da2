/* Builds the rig, and takes requests to and from the oracle. */
#include "tests/rig/rig.h"

#include <stdio.h>
#include <stdlib.h>

#include "tests/rig/clock.h"

#define PATIENCE_NS (600 * NS_PER_S)

void rig_fail(const struct rig *rig, const char *what, uint64_t offset_bytes)
{
	fprintf(stderr, "seed %ju: %s at offset %ju\n", (uintmax_t)rig->seed, what,
		(uintmax_t)offset_bytes);
	_Exit(EXIT_FAILURE);
}

struct rig *rig_create(uint64_t seed)
{
	struct rig *rig = calloc(1, sizeof(*rig));

	if (!rig || buffer_pool_init(&rig->buffers, 64 * MIB))
		abort();
	rig->seed = seed;
	virtual_loop_init(&rig->loop);
	for (int i = 0; i < RIG_DISKS; i++)
		rig->disks[i] = (struct disk){
			.size_bytes = MIB,
			.alignment_bytes = 512,
			.max_transfer_bytes = MIB,
			.depth = 64,
			.latency_ns = NS_PER_MS,
		};
	return rig;
}

void rig_start(struct rig *rig, struct cache_config config)
{
	struct error error;

	for (int i = 0; i < RIG_DISKS; i++)
		disk_start(&rig->disks[i], &rig->loop, hash_u64(rig->seed) + (uint64_t)i);
	if (cache_create(&rig->loop, &config, &rig->cache, &error))
		rig_fail(rig, error.message, 0);
}

struct lun *rig_add_lun(struct rig *rig, struct map *map, const struct container_settings *settings)
{
	struct lun *lun = rig->luns;
	struct error error;

	while (lun->container)
		lun++;
	lun->rig = rig;
	lun->has_deferred = settings->mode == MODE_WRITEBACK;
	if (container_create(rig->cache, "lun", map, settings, &lun->container, &error))
		rig_fail(rig, error.message, 0);
	return lun;
}

void rig_configure(struct lun *lun, const struct container_settings *settings)
{
	lun->has_deferred |= settings->mode == MODE_WRITEBACK;
	container_configure(lun->container, settings);
}

static void mark_run(struct task *task)
{
	task->run = NULL;
}

void rig_destroy(struct rig *rig)
{
	for (int i = 0; i < RIG_LUNS && rig->luns[i].container; i++) {
		struct task destroyed = {.run = mark_run};

		container_destroy(rig->luns[i].container, &destroyed);
		while (destroyed.run)
			loop_turn(&rig->loop);
	}
	for (int i = 0; i < RIG_DISKS; i++)
		disk_stop(&rig->disks[i]);
	if (rig->buffers.used_bytes || rig->cache->staging.used_bytes ||
	    rig->cache->spare.used_bytes)
		rig_fail(rig, "a buffer was never given back", 0);
	if (!list_empty(&rig->cache->staging_waiters))
		rig_fail(rig, "a place in line was never given up", 0);
	cache_destroy(rig->cache);
	if (loop_has_timers(&rig->loop) || !list_empty(&rig->loop.yielded))
		rig_fail(rig, "work was left on the loop", 0);
	buffer_pool_destroy(&rig->buffers);
	loop_destroy(&rig->loop);
	free(rig);
}

static unsigned losses(const struct rig *rig)
{
	unsigned sum = 0;

	for (int i = 0; i < RIG_DISKS; i++)
		sum += rig->disks[i].losses;
	return sum;
}

void rig_clear_errors(struct rig *rig)
{
	for (int i = 0; i < RIG_LUNS; i++)
		oracle_forgive(&rig->luns[i].oracle);
	for (int i = 0; i < RIG_DISKS; i++)
		device_clear_error(rig->disks[i].device);
	rig->forgiven_losses = losses(rig);
}

/* After a disk has lost its write cache only what was durable can be demanded. */
static void expect(const struct lun *lun, uint64_t offset_bytes, uint64_t length_bytes,
		   const uint8_t *data, uint64_t began, bool only_durable, const char *otherwise)
{
	uint64_t wrong =
		oracle_find_wrong(&lun->oracle, offset_bytes, length_bytes, data, began,
				  only_durable || losses(lun->rig) > lun->rig->forgiven_losses);

	if (wrong != UINT64_MAX)
		rig_fail(lun->rig, otherwise, wrong);
}

/* A power cut leaves each sector as it is or as it was synced, so both have to be right. */
void rig_check_power_cut(const struct lun *lun, uint64_t offset_bytes, uint64_t length_bytes)
{
	for (uint64_t at = offset_bytes, bytes; at < offset_bytes + length_bytes; at += bytes) {
		const struct extent *extent = map_extent_at(&lun->container->map, at);
		const struct disk *disk =
			container_of(extent->device->config.driver, struct disk, driver);
		uint64_t place = extent->device_offset_bytes + at - extent->start_bytes;

		bytes = min_u64(extent->start_bytes + extent->length_bytes,
				offset_bytes + length_bytes) -
			at;
		expect(lun, at, bytes, disk->durable + place, UINT64_MAX, true,
		       "a power cut would lose a flushed byte");
		expect(lun, at, bytes, disk->live + place, UINT64_MAX, lun->has_deferred,
		       "the disk lacks a byte that was promised");
	}
}

static void request_done(struct request *request, int err)
{
	struct ticket *ticket = container_of(request, struct ticket, request);
	struct lun *lun = ticket->lun;
	bool fua = request->flags & REQUEST_FUA;

	ticket->done = true;
	ticket->err = err;
	if (ticket->change)
		oracle_end(&lun->oracle, ticket->change, !err, fua);
	if (!err && ticket->change && fua)
		rig_check_power_cut(lun, request->offset_bytes, request->length_bytes);
	if (!err && request->type == REQUEST_FLUSH) {
		oracle_flushed(&lun->oracle, ticket->began);
		rig_check_power_cut(lun, 0, lun->container->map.size_bytes);
	}
}

static struct change *begin_change(struct oracle *oracle, struct request *request)
{
	uint64_t offset_bytes = request->offset_bytes, length_bytes = request->length_bytes;

	switch (request->type) {
	case REQUEST_WRITE:
		return oracle_begin(oracle, CHANGE_WRITE, offset_bytes, length_bytes,
				    request_payload(request));
	case REQUEST_ZERO:
		return oracle_begin(oracle, CHANGE_ZERO, offset_bytes, length_bytes, NULL);
	case REQUEST_TRIM:
		return oracle_begin(oracle, CHANGE_TRIM, offset_bytes, length_bytes, NULL);
	default:
		return NULL;
	}
}

struct ticket *rig_submit(struct lun *lun, enum request_type type, uint64_t offset_bytes,
			  uint64_t length_bytes, uint32_t flags)
{
	struct rig *rig = lun->rig;
	struct ticket *ticket = rig->tickets;

	while (ticket->lun)
		if (++ticket == rig->tickets + RIG_TICKETS)
			return NULL;
	*ticket = (struct ticket){
		.lun = lun,
		.request = {lun->container, type, flags, offset_bytes, length_bytes,
			    .done = request_done},
		.began = oracle_tick(&lun->oracle),
	};
	if (request_buffer_bytes(&ticket->request))
		ticket->request.buffer =
			buffer_get(&rig->buffers, request_buffer_bytes(&ticket->request));
	ticket->change = begin_change(&lun->oracle, &ticket->request);
	request_submit(&ticket->request);
	return ticket;
}

static void check_read(const struct ticket *ticket)
{
	const struct request *request = &ticket->request;
	struct iovec iov;

	for (uint64_t done = 0; done < request->length_bytes; done += iov.iov_len) {
		if (!request_data(request, done, &iov, 1))
			rig_fail(ticket->lun->rig, "a read came short",
				 request->offset_bytes + done);
		expect(ticket->lun, request->offset_bytes + done, iov.iov_len, iov.iov_base,
		       ticket->began, false, "a stale read");
	}
}

static void check_status(const struct ticket *ticket)
{
	const struct request *request = &ticket->request;
	const struct allocation *allocation = request_allocation(request);
	uint64_t at = request->offset_bytes;

	for (uint32_t i = 0; i < allocation->count; at += allocation->runs[i++].length_bytes)
		if (allocation->runs[i].flags & ALLOCATION_ZERO)
			expect(ticket->lun, at, allocation->runs[i].length_bytes, NULL,
			       ticket->began, false, "data shown as a hole");
	if (!allocation->count || at > request->offset_bytes + request->length_bytes)
		rig_fail(ticket->lun->rig, "a status of the wrong length", at);
}

int rig_collect(struct ticket *ticket)
{
	struct rig *rig = ticket->lun->rig;
	uint64_t deadline_ns = loop_now_ns(&rig->loop) + PATIENCE_NS;

	while (!ticket->done) {
		loop_turn(&rig->loop);
		if (loop_now_ns(&rig->loop) > deadline_ns)
			rig_fail(rig, "a request never ended", ticket->request.offset_bytes);
	}
	if (!ticket->err && ticket->request.type == REQUEST_READ)
		check_read(ticket);
	if (!ticket->err && ticket->request.type == REQUEST_STATUS)
		check_status(ticket);
	request_release(&ticket->request);
	buffer_put(ticket->request.buffer);
	ticket->lun = NULL;
	return ticket->err;
}

static void time_is_up(struct timer *timer)
{
}

void rig_run_for(struct rig *rig, uint64_t ns)
{
	struct timer timer = {.fire = time_is_up};

	loop_arm(&rig->loop, &timer, ns);
	while (timer_armed(&timer))
		loop_turn(&rig->loop);
}
