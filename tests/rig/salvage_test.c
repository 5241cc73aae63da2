/* A bad sector costs only itself, and a bad disk only its own blocks. */
#include <errno.h>

#include "tests/rig/setup.h"

#define SECTOR ((uint64_t)512)
#define DISK_BYTES (4 * MIB)

/* One container over the first `disks` of them. Nothing is cleaned for 30 s. */
static struct lun *lun_over(int disks, uint32_t block_bytes, enum cache_mode mode)
{
	struct rig *rig = rig_create(1);
	struct container_settings settings = CONTAINER_DEFAULTS;
	struct map map = {0};

	for (int i = 0; i < RIG_DISKS; i++)
		rig->disks[i].size_bytes = DISK_BYTES;
	rig_start(rig, (struct cache_config){.size_bytes = 32 * MIB,
					     .block_bytes = block_bytes,
					     .policy = policy_type_find("lru"),
					     .dirty_age_ns = 30 * NS_PER_S});
	for (int i = 0; i < disks; i++)
		assert_int_equal(map_append(&map, rig->disks[i].device, 0, DISK_BYTES), 0);
	settings.mode = mode;
	settings.read_ahead_bytes = MIB;
	return rig_add_lun(rig, &map, &settings);
}

static void spoil(struct disk *disk, uint64_t offset_bytes, uint64_t bytes)
{
	disk->faults.bad_offset_bytes = offset_bytes;
	disk->faults.bad_bytes = bytes;
}

static void write_range(struct lun *lun, uint64_t offset_bytes, uint64_t bytes)
{
	assert_int_equal(rig_do(lun, REQUEST_WRITE, offset_bytes, bytes, 0), 0);
}

static void write_scattered(struct lun *lun, uint64_t offset_bytes, uint64_t blocks)
{
	for (uint64_t i = 0; i < blocks; i++)
		write_range(lun, offset_bytes + 2 * i * BLOCK, BLOCK);
}

/* The rig never writes a zero. */
static uint64_t durable_bytes(const struct disk *disk)
{
	uint64_t bytes = 0;

	for (uint64_t at = 0; at < disk->size_bytes; at++)
		bytes += disk->media.durable[at] != 0;
	return bytes;
}

static int flush_as_server(struct lun *lun)
{
	return rig_do(lun, REQUEST_FLUSH, 0, 0, REQUEST_INTERNAL);
}

static void an_unwritable_sector_costs_only_itself(void **state)
{
	static const uint64_t places[] = {0, 300 * KIB + SECTOR, MIB - SECTOR};

	for (uint32_t block_bytes = BLOCK; block_bytes <= MIB; block_bytes *= 16) {
		for (size_t i = 0; i < ARRAY_SIZE(places); i++) {
			struct lun *lun = lun_over(1, block_bytes, MODE_WRITEBACK);

			write_range(lun, 0, 2 * MIB);
			spoil(disk_of(lun), places[i], SECTOR);
			assert_int_equal(flush(lun), -ENODATA);
			assert_int_equal(durable_bytes(disk_of(lun)), 2 * MIB - SECTOR);
			assert_int_equal(lun->container->dirty_blocks, 1);
			spoil(disk_of(lun), 0, 0);
			assert_int_equal(flush(lun), 0);
			rig_destroy(lun->rig);
		}
	}
}

static void what_lies_beyond_a_bad_stretch_is_written(void **state)
{
	for (uint32_t block_bytes = BLOCK; block_bytes <= MIB; block_bytes *= 16) {
		for (int asked = 0; asked < 2; asked++) {
			struct lun *lun = lun_over(1, block_bytes, MODE_WRITEBACK);

			write_range(lun, 0, 2 * MIB);
			spoil(disk_of(lun), SECTOR, 600 * KIB);
			if (asked)
				assert_int_equal(flush_as_server(lun), -ENODATA);
			else
				rig_run_for(lun->rig, 60 * NS_PER_S);
			assert_int_equal(durable_bytes(disk_of(lun)), 2 * MIB - 600 * KIB);
			rig_destroy(lun->rig);
		}
	}
}

static void a_disk_that_is_slow_to_refuse_is_salvaged_too(void **state)
{
	struct lun *lun = lun_over(1, MIB, MODE_WRITEBACK);

	write_range(lun, 0, MIB);
	disk_of(lun)->latency_ns = DISK_TIMEOUT_NS / 17;
	spoil(disk_of(lun), 0, 100 * SECTOR);
	rig_run_for(lun->rig, 120 * NS_PER_S);
	assert_int_equal(durable_bytes(disk_of(lun)), MIB - 100 * SECTOR);
	rig_destroy(lun->rig);
}

static void the_last_flush_outlasts_slow_bad_sectors(void **state)
{
	struct lun *lun = lun_over(1, BLOCK, MODE_WRITEBACK);

	write_range(lun, 0, 256 * BLOCK);
	spoil(disk_of(lun), 0, 200 * BLOCK);
	disk_of(lun)->latency_ns = DISK_TIMEOUT_NS / 17;
	assert_int_equal(flush_as_server(lun), -ENODATA);
	assert_int_equal(durable_bytes(disk_of(lun)), 56 * BLOCK);
	rig_destroy(lun->rig);
}

static void a_dead_disk_gets_a_bounded_number_of_writes(void **state)
{
	struct lun *lun = lun_over(1, BLOCK, MODE_WRITEBACK);

	write_range(lun, 0, DISK_BYTES);
	spoil(disk_of(lun), 0, DISK_BYTES);
	assert_int_equal(flush(lun), -ENODATA);
	rig_run_for(lun->rig, 20 * NS_PER_S);
	assert_in_range(disk_of(lun)->device->stats.errors, 20, 20 * 200);
	rig_destroy(lun->rig);
}

static void a_broken_disk_keeps_nothing_from_the_others(void **state)
{
	struct lun *lun = lun_over(3, BLOCK, MODE_WRITEBACK);
	struct disk *slow = &lun->rig->disks[0], *broken = slow + 1, *good = slow + 2;

	for (uint64_t i = 0; i < 3; i++)
		write_scattered(lun, i * DISK_BYTES, 80);
	slow->latency_ns = 50 * NS_PER_MS;
	spoil(broken, 0, DISK_BYTES);
	assert_int_equal(flush(lun), -ENODATA);
	assert_int_equal(durable_bytes(slow), 80 * BLOCK);
	assert_int_equal(durable_bytes(good), 80 * BLOCK);

	write_range(lun, 2 * DISK_BYTES + MIB, BLOCK);
	rig_run_for(lun->rig, 2 * NS_PER_S);
	assert_int_equal(durable_bytes(good), 81 * BLOCK);
	rig_destroy(lun->rig);
}

static void the_others_do_not_wait_for_a_hung_disk_to_time_out(void **state)
{
	struct lun *lun = lun_over(2, BLOCK, MODE_WRITEBACK);

	disk_of(lun)->holds_writes = true;
	write_scattered(lun, 0, 80);
	cache_set_dirty_limits(lun->rig->cache, 0, 0);
	rig_run_for(lun->rig, NS_PER_MS);
	write_scattered(lun, DISK_BYTES, 80);
	rig_run_for(lun->rig, DISK_TIMEOUT_NS / 2);
	assert_int_equal(lun->container->dirty_blocks, 80);
	disk_release_writes(disk_of(lun));
	assert_int_equal(flush(lun), 0);
	rig_destroy(lun->rig);
}

static void an_unreadable_sector_fails_only_the_reads_that_ask_for_it(void **state)
{
	for (uint32_t block_bytes = BLOCK; block_bytes <= MIB; block_bytes *= 16) {
		struct lun *lun = lun_over(1, block_bytes, MODE_WRITETHROUGH);
		struct ticket *joined[24];

		assert_int_equal(rig_do(lun, REQUEST_WRITE, 0, MIB, REQUEST_FUA), 0);
		assert_int_equal(rig_do(lun, REQUEST_DROP, 0, MIB, 0), 0);
		spoil(disk_of(lun), 11 * SECTOR, SECTOR);
		for (uint64_t i = 0; i < ARRAY_SIZE(joined); i++)
			joined[i] = rig_submit(lun, REQUEST_READ, i * SECTOR, SECTOR, 0);
		for (uint64_t i = 0; i < ARRAY_SIZE(joined); i++)
			assert_int_equal(rig_collect(joined[i]), i == 11 ? -ENODATA : 0);

		/* A stream, which is read ahead. */
		assert_int_equal(rig_do(lun, REQUEST_DROP, 0, DISK_BYTES, 0), 0);
		spoil(disk_of(lun), MIB + 100 * SECTOR, SECTOR);
		for (uint64_t i = 0; i < 200; i++)
			assert_int_equal(rig_do(lun, REQUEST_READ, MIB + i * SECTOR, SECTOR, 0),
					 i == 100 ? -ENODATA : 0);
		rig_destroy(lun->rig);
	}
}

static void a_read_needs_no_sector_that_is_cached(void **state)
{
	struct lun *lun = lun_over(1, BLOCK, MODE_WRITEBACK);

	spoil(disk_of(lun), 5 * BLOCK, SECTOR);
	write_range(lun, 5 * BLOCK, BLOCK);
	assert_int_equal(rig_do(lun, REQUEST_READ, 100, 10 * BLOCK, 0), 0);
	rig_destroy(lun->rig);
}

static void a_write_beside_an_unreadable_sector_succeeds(void **state)
{
	struct lun *lun = lun_over(1, BLOCK, MODE_WRITEBACK);

	spoil(disk_of(lun), SECTOR, SECTOR);
	write_range(lun, 2 * SECTOR, SECTOR);
	assert_int_equal(flush(lun), 0);
	assert_int_equal(rig_do(lun, REQUEST_READ, 2 * SECTOR, SECTOR, 0), 0);
	rig_destroy(lun->rig);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(an_unwritable_sector_costs_only_itself),
		cmocka_unit_test(what_lies_beyond_a_bad_stretch_is_written),
		cmocka_unit_test(a_disk_that_is_slow_to_refuse_is_salvaged_too),
		cmocka_unit_test(the_last_flush_outlasts_slow_bad_sectors),
		cmocka_unit_test(a_dead_disk_gets_a_bounded_number_of_writes),
		cmocka_unit_test(a_broken_disk_keeps_nothing_from_the_others),
		cmocka_unit_test(the_others_do_not_wait_for_a_hung_disk_to_time_out),
		cmocka_unit_test(an_unreadable_sector_fails_only_the_reads_that_ask_for_it),
		cmocka_unit_test(a_read_needs_no_sector_that_is_cached),
		cmocka_unit_test(a_write_beside_an_unreadable_sector_succeeds),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
