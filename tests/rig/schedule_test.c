/*
 * Random schedules: a seed chooses the disks, the maps, the cache, the faults, the requests and the
 * administration. Usage: schedule_test [SEEDS [FIRST_SEED]]
 */
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "daemon/cache/move.h"
#include "tests/rig/rig.h"

#include <cmocka.h>

#define STEPS 240
#define MAX_CACHE_BLOCKS 48

static uint64_t seeds = 200, first_seed = 1;

struct schedule {
	struct rig *rig;
	struct rng rng;
	uint64_t block_bytes;
	uint64_t used_bytes[RIG_DISKS];
	uint64_t stream_bytes; /* Where the sequential reader is. */
	struct move move;
	struct timer storing;
	bool moving;
	struct task resized;
};

static uint64_t below(struct schedule *schedule, uint64_t bound)
{
	return rng_below(&schedule->rng, bound);
}

static bool one_in(struct schedule *schedule, uint64_t count)
{
	return !below(schedule, count);
}

/* Up to `bound`, in whole blocks, sectors or bytes. */
static uint64_t some_bytes(struct schedule *schedule, uint64_t bound)
{
	uint64_t units[] = {schedule->block_bytes, schedule->block_bytes, 512, 1};

	return align_down(below(schedule, bound), units[below(schedule, ARRAY_SIZE(units))]);
}

static const struct policy_type *some_policy(struct schedule *schedule)
{
	size_t count = 0;

	while (policy_types[count])
		count++;

	const struct policy_type *type = policy_types[below(schedule, count)];

	assert(type);
	return type->offline || one_in(schedule, 2) ? policy_types[0] : type;
}

static struct container_settings some_settings(struct schedule *schedule)
{
	struct container_settings settings = CONTAINER_DEFAULTS;

	settings.mode = one_in(schedule, 2) ? MODE_WRITEBACK : below(schedule, MODE_COUNT);
	if (one_in(schedule, 5))
		settings.cache_limit_bytes = below(schedule, 12 * schedule->block_bytes);
	if (one_in(schedule, 2))
		settings.read_ahead_bytes = below(schedule, 6 * schedule->block_bytes);
	if (one_in(schedule, 5))
		settings.sequential_cutoff_bytes = below(schedule, 6 * schedule->block_bytes);
	return settings;
}

/* Extents lie back to back, so containers share sectors. False if the disks are full. */
static bool some_map(struct schedule *schedule, uint64_t size_bytes, struct map *map)
{
	while (map->size_bytes < size_bytes) {
		uint64_t left = size_bytes - map->size_bytes, index = below(schedule, RIG_DISKS);
		uint64_t bytes =
			one_in(schedule, 2) ? left : max_u64(some_bytes(schedule, left), 1);
		const struct disk *disk = &schedule->rig->disks[index];

		if (!range_fits(schedule->used_bytes[index], bytes, disk->size_bytes)) {
			map_clear(map);
			return false;
		}
		assert_int_equal(map_append(map, disk->device, schedule->used_bytes[index], bytes),
				 0);
		schedule->used_bytes[index] += bytes;
	}
	return true;
}

static double some_chance(struct schedule *schedule, uint64_t one_time_in, double most)
{
	return one_in(schedule, one_time_in) ? most * rng_unit(&schedule->rng) : 0;
}

static void change_faults(struct schedule *schedule)
{
	schedule->rig->disks[below(schedule, RIG_DISKS)].faults = (struct disk_faults){
		.read_error = some_chance(schedule, 3, 0.2),
		.write_error = one_in(schedule, 12) ? 1 : some_chance(schedule, 3, 0.2),
		.short_transfer = some_chance(schedule, 2, 0.5),
		.hang = some_chance(schedule, 6, 0.02),
		.sync_error = some_chance(schedule, 8, 0.3),
		.disconnect = some_chance(schedule, 8, 0.05),
		.bad_offset_bytes = some_bytes(schedule, 30 * schedule->block_bytes),
		.bad_bytes =
			one_in(schedule, 3) ? some_bytes(schedule, 3 * schedule->block_bytes) : 0,
	};
}

static void build(struct schedule *schedule)
{
	static const uint32_t alignments[] = {1, 512, 512, 4096};
	struct rig *rig = schedule->rig;
	uint64_t block_bytes = schedule->block_bytes = one_in(schedule, 5) ? 8 * KIB : 4 * KIB;

	for (struct disk *disk = rig->disks; disk < rig->disks + RIG_DISKS; disk++) {
		disk->size_bytes = 50 * block_bytes + some_bytes(schedule, block_bytes);
		disk->alignment_bytes = alignments[below(schedule, ARRAY_SIZE(alignments))];
		disk->max_transfer_bytes = one_in(schedule, 4) ? 8 * KIB : MIB;
		disk->depth = one_in(schedule, 4) ? 1 : 32;
		disk->bare = one_in(schedule, 4);
		disk->latency_ns = (100 * NS_PER_US) << below(schedule, 7);
	}
	rig_start(rig, (struct cache_config){
			       .size_bytes = (1 + below(schedule, MAX_CACHE_BLOCKS)) * block_bytes,
			       .max_size_bytes = MAX_CACHE_BLOCKS * block_bytes,
			       .block_bytes = (uint32_t)block_bytes,
			       .policy = some_policy(schedule),
			       .seed = rig->seed,
			       .dirty_max_bytes =
				       one_in(schedule, 2) ? 0 : below(schedule, 60 * block_bytes),
			       .dirty_age_ns = NS_PER_MS << below(schedule, 12),
		       });
	for (int i = 0; i < RIG_LUNS; i++) {
		struct container_settings settings = some_settings(schedule);
		struct map map = {0};

		assert_true(some_map(
			schedule, 4 * block_bytes + some_bytes(schedule, 20 * block_bytes), &map));
		rig_add_lun(rig, &map, &settings);
	}
}

static void submit_some(struct schedule *schedule, struct lun *lun)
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
	uint32_t flags = one_in(schedule, 6) ? REQUEST_FUA : 0;

	if (type == REQUEST_ZERO && one_in(schedule, 4))
		flags |= REQUEST_FAST_ZERO;
	length_bytes = min_u64(length_bytes ? length_bytes : schedule->block_bytes,
			       size_bytes - offset_bytes);
	rig_submit(lun, type, offset_bytes, length_bytes, flags);
}

static void read_on(struct schedule *schedule)
{
	struct lun *lun = &schedule->rig->luns[0];

	for (uint64_t reads = 1 + below(schedule, 4); reads; reads--) {
		if (schedule->stream_bytes + 2 * KIB > lun->container->map.size_bytes)
			schedule->stream_bytes = 0;
		rig_submit(lun, REQUEST_READ, schedule->stream_bytes, 2 * KIB, 0);
		schedule->stream_bytes += 2 * KIB;
	}
}

static void map_stored(struct timer *timer)
{
	struct schedule *schedule = container_of(timer, struct schedule, storing);

	move_finish(&schedule->move, !one_in(schedule, 8));
}

/* Storing the new map takes a while, and clients go on. */
static void copied(struct move *move, int err)
{
	struct schedule *schedule = container_of(move, struct schedule, move);

	schedule->storing.fire = map_stored;
	if (err || move_seal(move))
		move_finish(move, false);
	else
		loop_arm(move->container->cache->loop, &schedule->storing,
			 below(schedule, NS_PER_MS << below(schedule, 10)));
}

static void move_finished(struct move *move)
{
	container_of(move, struct schedule, move)->moving = false;
}

static void start_move(struct schedule *schedule, struct container *container)
{
	struct error error;

	schedule->move = (struct move){
		.container = container,
		.rate_bytes_per_s = one_in(schedule, 2) ? 0 : 512 * KIB,
		.copied = copied,
		.finished = move_finished,
	};
	schedule->moving = some_map(schedule, container->map.size_bytes, &schedule->move.target) &&
			   !move_start(&schedule->move, &error);
}

static void resized(struct task *task)
{
}

static bool any_disk_is_faulty(const struct rig *rig)
{
	for (int i = 0; i < RIG_DISKS; i++)
		if (device_faulty(rig->disks[i].device))
			return true;
	return false;
}

static void administer(struct schedule *schedule, struct lun *lun)
{
	struct cache *cache = schedule->rig->cache;
	struct container_settings settings = some_settings(schedule);
	uint64_t choice = below(schedule, 12);
	struct error error;

	if (choice < 2)
		rig_configure(lun, &settings);
	else if (choice < 4)
		cache_resize(cache, (1 + below(schedule, MAX_CACHE_BLOCKS)) * schedule->block_bytes,
			     &schedule->resized, &error);
	else if (choice < 5)
		assert_int_equal(cache_set_policy(cache, some_policy(schedule), &error), 0);
	else if (choice < 7 && !schedule->moving)
		start_move(schedule, lun->container);
	else if (choice == 7 && schedule->moving)
		move_fail(&schedule->move, -ECANCELED);
	else if (choice == 8 && any_disk_is_faulty(schedule->rig))
		rig_clear_errors(schedule->rig);
	else if (schedule->rig->seed % 4) /* Some schedules stay free of faults. */
		change_faults(schedule);
}

/* Without faults nothing may fail, but for a fast zero. */
static void collect(struct schedule *schedule, struct ticket *ticket)
{
	bool may_fail = schedule->rig->seed % 4 || ticket->request.flags & REQUEST_FAST_ZERO;

	if (rig_collect(ticket) && !may_fail)
		rig_fail(schedule->rig, "an error without a fault", ticket->request.offset_bytes);
}

static void step(struct schedule *schedule)
{
	struct rig *rig = schedule->rig;
	struct lun *lun = &rig->luns[one_in(schedule, 3)];

	if (one_in(schedule, 14))
		administer(schedule, lun);
	else if (one_in(schedule, 8))
		read_on(schedule);
	else
		submit_some(schedule, lun);
	if (!one_in(schedule, 3))
		rig_run_for(rig, below(schedule, (50 * NS_PER_US) << below(schedule, 10)));
	if (one_in(schedule, 30))
		rig_check_power_cut(lun, 0, lun->container->map.size_bytes);
	/* Some clients are slow to take their data. */
	for (struct ticket *ticket = rig->tickets; ticket < rig->tickets + RIG_TICKETS; ticket++)
		if (ticket->lun && (ticket->done ? !one_in(schedule, 3) : one_in(schedule, 200)))
			collect(schedule, ticket);
	cache_check(rig->cache);
}

/* Once the faults are over, everything ends, and every dirty block reaches the disk. */
static void heal(struct schedule *schedule)
{
	struct rig *rig = schedule->rig;

	for (int i = 0; i < RIG_DISKS; i++)
		rig->disks[i].faults = (struct disk_faults){0};
	for (struct ticket *ticket = rig->tickets; ticket < rig->tickets + RIG_TICKETS; ticket++)
		if (ticket->lun)
			collect(schedule, ticket);
	rig_run_for(rig, 10 * DISK_TIMEOUT_NS);
	for (int i = 0; i < RIG_DISKS; i++)
		if (device_latched(rig->disks[i].device))
			rig_clear_errors(rig);
	for (struct lun *lun = rig->luns; lun < rig->luns + RIG_LUNS; lun++)
		if (lun->container->dirty_blocks || rig_do(lun, REQUEST_FLUSH, 0, 0, 0) ||
		    rig_do(lun, REQUEST_READ, 0, lun->container->map.size_bytes, 0))
			rig_fail(rig, "no recovery from the faults", 0);
	if (schedule->moving || rig->cache->resized)
		rig_fail(rig, "administration never ended", 0);
}

static void no_flushed_byte_is_lost_and_no_read_is_stale(void **state)
{
	print_message("seeds %ju to %ju\n", (uintmax_t)first_seed,
		      (uintmax_t)(first_seed + seeds - 1));
	for (uint64_t seed = first_seed; seed < first_seed + seeds; seed++) {
		struct schedule schedule = {
			.rig = rig_create(seed),
			.rng.state = seed,
			.resized.run = resized,
		};

		build(&schedule);
		for (int i = 0; i < STEPS; i++)
			step(&schedule);
		heal(&schedule);
		rig_destroy(schedule.rig);
	}
}

int main(int argc, char **argv)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(no_flushed_byte_is_lost_and_no_read_is_stale),
	};

	if (argc > 1)
		seeds = strtoull(argv[1], NULL, 10);
	if (argc > 2)
		first_seed = strtoull(argv[2], NULL, 10);
	return cmocka_run_group_tests(tests, NULL, NULL);
}
