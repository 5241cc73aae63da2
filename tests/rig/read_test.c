/* What reads cost the device, and what they leave in the cache. */
#include "daemon/cache/slots.h"
#include "tests/rig/setup.h"

static uint64_t device_reads(const struct lun *lun)
{
	return disk_of(lun)->device->stats.reads;
}

static void misses_of_one_turn_that_touch_become_one_read(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct ticket *reads[8];

	for (uint64_t i = 0; i < ARRAY_SIZE(reads); i++)
		reads[i] = start(lun, REQUEST_READ, i * 3 % ARRAY_SIZE(reads));
	for (uint64_t i = 0; i < ARRAY_SIZE(reads); i++)
		assert_int_equal(rig_collect(reads[i]), 0);
	assert_int_equal(device_reads(lun), 1);
	rig_destroy(lun->rig);
}

static void a_later_miss_shares_a_running_read(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct ticket *first = start(lun, REQUEST_READ, 9);

	rig_run_for(lun->rig, 1);
	assert_false(first->done);
	each_block(lun, REQUEST_READ, 9, 1);
	assert_int_equal(rig_collect(first), 0);
	assert_int_equal(device_reads(lun), 1);
	rig_destroy(lun->rig);
}

static void a_read_from_before_a_doubt_is_not_shared(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct ticket *first = start(lun, REQUEST_READ, 9);

	rig_run_for(lun->rig, 1);
	source_may_have_changed(&disk_of(lun)->handle);
	each_block(lun, REQUEST_READ, 9, 1);
	assert_int_equal(rig_collect(first), 0);
	assert_int_equal(device_reads(lun), 2);
	rig_destroy(lun->rig);
}

static void a_failed_read_is_not_cached(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);

	disk_of(lun)->faults.read_error = 1;
	assert_int_not_equal(rig_do(lun, REQUEST_READ, 0, 4 * BLOCK, 0), 0);
	assert_int_equal(lun->container->cached_blocks, 0);
	rig_destroy(lun->rig);
}

static void a_hit_keeps_its_data_however_late_it_is_sent(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);

	each_block(lun, REQUEST_WRITE, 0, 1);

	struct ticket *hit = start(lun, REQUEST_READ, 0);

	each_block(lun, REQUEST_READ, 1, 2 * CACHE_BLOCKS);
	assert_int_equal(lun->container->stats.read_hits, 1);
	assert_int_equal(lun->container->cached_blocks, CACHE_BLOCKS);
	assert_int_equal(rig_collect(hit), 0);
	rig_destroy(lun->rig);
}

static void a_stream_on_a_slow_disk_is_read_ahead(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct container_settings settings = lun->container->settings;

	settings.read_ahead_bytes = SETTING_AUTO;
	rig_configure(lun, &settings);
	each_block(lun, REQUEST_READ, 0, 100);
	/* This lands in what has been read ahead. */
	each_block(lun, REQUEST_WRITE, 150, 1);
	assert_int_equal(rig_do(lun, REQUEST_DROP, 150 * BLOCK, BLOCK, 0), 0);
	each_block(lun, REQUEST_READ, 100, 156);
	assert_in_range(device_reads(lun), 1, 16);
	assert_int_equal(lun->container->stats.read_misses, 256);
	assert_in_range(lun->container->stats.read_ahead_blocks, 240, 256);
	rig_destroy(lun->rig);
}

static void a_stream_past_the_cutoff_leaves_the_cache_alone(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct container_settings settings = lun->container->settings;

	settings.sequential_cutoff_bytes = 8 * BLOCK;
	rig_configure(lun, &settings);
	each_block(lun, REQUEST_READ, 0, 200);
	assert_int_equal(lun->container->cached_blocks, 8);
	assert_int_equal(lun->container->stats.bypassed_blocks, 192);
	rig_destroy(lun->rig);
}

static void a_limited_container_replaces_its_own_blocks(void **state)
{
	struct lun *limited = lun_create(MODE_WRITETHROUGH);
	struct lun *other = lun_add(limited->rig, 1, MODE_WRITETHROUGH);
	struct container_settings settings = limited->container->settings;

	each_block(limited, REQUEST_READ, 0, 30);
	settings.cache_limit_bytes = 10 * BLOCK;
	rig_configure(limited, &settings);
	each_block(other, REQUEST_READ, 0, CACHE_BLOCKS - 10);
	each_block(limited, REQUEST_READ, 0, 200);
	assert_int_equal(limited->container->cached_blocks, 10);
	assert_int_equal(other->container->cached_blocks, CACHE_BLOCKS - 10);
	rig_destroy(limited->rig);
}

static void a_small_limit_in_a_large_cache_admits_every_block(void **state)
{
	struct rig *rig = rig_create(1);

	rig->disks[1].size_bytes = 40 * MIB;
	rig_start(rig, (struct cache_config){.size_bytes = 64 * MIB,
					     .block_bytes = BLOCK,
					     .policy = policy_type_find("lru")});

	struct lun *limited = lun_add(rig, 0, MODE_WRITETHROUGH);
	struct lun *other = lun_add(rig, 1, MODE_WRITETHROUGH);
	struct container_settings settings = limited->container->settings;

	settings.cache_limit_bytes = 4 * BLOCK;
	rig_configure(limited, &settings);
	for (uint64_t i = 0; i < 2; i++) {
		each_block(limited, REQUEST_READ, 2 * i, 2);
		assert_int_equal(rig_do(other, REQUEST_PREFETCH, i * 20 * MIB, 20 * MIB, 0), 0);
	}
	/* The hand's first round shows it where to look. */
	each_block(limited, REQUEST_READ, 4, 16);
	for (uint64_t block = 20; block < 100; block++) {
		each_block(limited, REQUEST_READ, block, 1);
		assert_int_not_equal(slot_peek(limited->container, block), SLOT_NONE);
	}
	assert_int_equal(limited->container->cached_blocks, 4);
	rig_destroy(rig);
}

static void resize(struct lun *lun, uint64_t size_bytes)
{
	struct map map = {0};
	struct error error;

	assert_int_equal(map_append(&map, disk_of(lun)->device, 0, size_bytes), 0);
	assert_int_equal(container_prepare_remap(lun->container, &map, &error), 0);
	container_remap(lun->container, &map);
}

static void what_a_shrink_cuts_off_does_not_come_back(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);
	uint64_t end_bytes = 2 * BLOCK + 100;

	each_block(lun, REQUEST_WRITE, 0, 8);
	resize(lun, end_bytes);
	resize(lun, MIB);
	oracle_end(&lun->oracle, oracle_begin(&lun->oracle, CHANGE_ZERO, end_bytes, MIB, NULL),
		   true, true);
	each_block(lun, REQUEST_READ, 0, 8);
	assert_int_equal(flush(lun), 0);
	rig_destroy(lun->rig);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(misses_of_one_turn_that_touch_become_one_read),
		cmocka_unit_test(a_later_miss_shares_a_running_read),
		cmocka_unit_test(a_read_from_before_a_doubt_is_not_shared),
		cmocka_unit_test(a_failed_read_is_not_cached),
		cmocka_unit_test(a_hit_keeps_its_data_however_late_it_is_sent),
		cmocka_unit_test(a_stream_on_a_slow_disk_is_read_ahead),
		cmocka_unit_test(a_stream_past_the_cutoff_leaves_the_cache_alone),
		cmocka_unit_test(a_limited_container_replaces_its_own_blocks),
		cmocka_unit_test(a_small_limit_in_a_large_cache_admits_every_block),
		cmocka_unit_test(what_a_shrink_cuts_off_does_not_come_back),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
