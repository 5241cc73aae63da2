/* The neighbours of a miss: when they are read, what RAM they get, and that they harm nobody. */
#include "daemon/cache/slots.h"
#include "tests/rig/setup.h"

#define DISK_BLOCKS 16384
#define ROOM_BLOCKS 1024
#define CLUSTER_BLOCKS 16

static struct lun *lun_with(uint64_t fetch_around_bytes, enum cache_mode mode, uint64_t latency_ns)
{
	struct rig *rig = rig_create(1);

	rig->disks[0].size_bytes = DISK_BLOCKS * BLOCK;
	rig->disks[0].latency_ns = latency_ns;
	rig_start(rig, (struct cache_config){.size_bytes = ROOM_BLOCKS * BLOCK,
					     .block_bytes = BLOCK,
					     .policy = policy_types[0],
					     .dirty_age_ns = 30 * NS_PER_S});

	struct lun *lun = lun_add(rig, 0, mode);
	struct container_settings settings = lun->container->settings;

	settings.fetch_around_bytes = fetch_around_bytes;
	rig_configure(lun, &settings);
	return lun;
}

static struct lun *slow_lun(uint64_t fetch_around_bytes, enum cache_mode mode)
{
	return lun_with(fetch_around_bytes, mode, 8 * NS_PER_MS);
}

static uint64_t client_misses(const struct lun *lun)
{
	return lun->container->stats.read_misses;
}

static uint32_t optional_blocks(const struct lun *lun)
{
	return policy_optional_blocks(lun->container->cache->policy);
}

/* Half of the blocks of each of some clusters, in no order. Returns the misses. */
static uint64_t read_clusters(struct lun *lun, struct rng *rng, unsigned clusters)
{
	uint64_t before = client_misses(lun);

	while (clusters--) {
		uint64_t first = rng_below(rng, DISK_BLOCKS / CLUSTER_BLOCKS) * CLUSTER_BLOCKS;

		for (uint64_t i = 0; i < CLUSTER_BLOCKS / 2; i++)
			each_block(lun, REQUEST_READ, first + (i * 6 + 5) % CLUSTER_BLOCKS, 1);
	}
	return client_misses(lun) - before;
}

static void read_scattered(struct lun *lun, struct rng *rng, unsigned reads)
{
	while (reads--)
		each_block(lun, REQUEST_READ, rng_below(rng, DISK_BLOCKS / 8) * 8, 1);
}

static void a_miss_brings_its_aligned_neighbourhood(void **state)
{
	struct lun *lun = slow_lun(8 * BLOCK, MODE_WRITETHROUGH);

	each_block(lun, REQUEST_READ, 13, 1);
	assert_int_equal(optional_blocks(lun), 7);
	each_block(lun, REQUEST_READ, 8, 1);
	each_block(lun, REQUEST_READ, 15, 1);
	assert_int_equal(client_misses(lun), 1);
	assert_int_equal(optional_blocks(lun), 5);
	assert_int_equal(lun->container->stats.fetch_around_blocks, 7);
	assert_int_equal(lun->container->stats.fetch_around_hits, 2);
	rig_destroy(lun->rig);
}

static void auto_fetches_while_it_pays_and_then_gives_the_ram_back(void **state)
{
	struct lun *lun = slow_lun(SETTING_AUTO, MODE_WRITETHROUGH);
	struct rng rng = {1};

	read_clusters(lun, &rng, 100);
	assert_in_range(read_clusters(lun, &rng, 100), 1, 100);
	read_scattered(lun, &rng, 3000);

	uint64_t fetched = lun->container->stats.fetch_around_blocks;

	read_scattered(lun, &rng, 1000);
	assert_int_equal(lun->container->stats.fetch_around_blocks, fetched);
	assert_int_equal(optional_blocks(lun), 0);
	rig_destroy(lun->rig);
}

static void auto_leaves_a_fast_device_alone(void **state)
{
	struct lun *lun = lun_with(SETTING_AUTO, MODE_WRITETHROUGH, 100 * NS_PER_US);
	struct rng rng = {1};

	read_clusters(lun, &rng, 100);
	assert_int_equal(lun->container->stats.fetch_around_blocks, 0);
	rig_destroy(lun->rig);
}

static void a_bad_sector_among_the_neighbours_fails_no_client(void **state)
{
	struct lun *lun = slow_lun(8 * BLOCK, MODE_WRITETHROUGH);

	disk_of(lun)->faults.bad_offset_bytes = 9 * BLOCK;
	disk_of(lun)->faults.bad_bytes = 512;
	each_block(lun, REQUEST_READ, 13, 1);
	assert_int_equal(lun->container->cached_blocks, 1);
	assert_false(device_faulty(disk_of(lun)->device));
	each_block(lun, REQUEST_READ, 11, 1);
	assert_int_equal(disk_of(lun)->device->stats.errors, 1);
	rig_run_for(lun->rig, 300 * NS_PER_S);
	each_block(lun, REQUEST_READ, 100, 1);
	assert_int_equal(optional_blocks(lun), 7);
	rig_destroy(lun->rig);
}

/* The rig's judge checks what each read returns. */
static void neighbours_are_never_stale(void **state)
{
	for (enum cache_mode mode = 0; mode < MODE_COUNT; mode++) {
		struct lun *lun = slow_lun(8 * BLOCK, mode);

		each_block(lun, REQUEST_WRITE, 8, 1);

		struct ticket *miss = start(lun, REQUEST_READ, 13);

		rig_run_for(lun->rig, 1);
		each_block(lun, REQUEST_WRITE, 9, 1);
		assert_int_equal(rig_collect(miss), 0);
		each_block(lun, REQUEST_WRITE, 10, 1);
		each_block(lun, REQUEST_READ, 8, 8);
		assert_int_equal(lun->container->stats.fetch_around_blocks > 0,
				 mode != MODE_PASSTHROUGH);
		rig_destroy(lun->rig);
	}
}

static void neighbours_read_before_a_doubt_are_not_cached(void **state)
{
	struct lun *lun = slow_lun(8 * BLOCK, MODE_WRITETHROUGH);
	struct ticket *miss = start(lun, REQUEST_READ, 13);

	rig_run_for(lun->rig, 1);
	source_may_have_changed(&disk_of(lun)->handle);
	assert_int_equal(rig_collect(miss), 0);
	assert_int_equal(lun->container->cached_blocks, 0);
	rig_destroy(lun->rig);
}

/* Returns the misses among a set of blocks that are far apart. */
static uint64_t read_hot_set(struct lun *lun, unsigned blocks)
{
	uint64_t before = client_misses(lun);

	for (uint64_t i = 0; i < blocks; i++)
		each_block(lun, REQUEST_READ, i * 37 % blocks * 160 + 3, 1);
	return client_misses(lun) - before;
}

static void neighbours_push_nothing_out_at_a_cache_limit(void **state)
{
	struct lun *lun = slow_lun(64 * BLOCK, MODE_WRITETHROUGH);
	struct container_settings settings = lun->container->settings;
	struct rng rng = {1};

	settings.cache_limit_bytes = 256 * BLOCK;
	rig_configure(lun, &settings);
	for (int round = 0; round < 20; round++) {
		read_hot_set(lun, 100);
		read_clusters(lun, &rng, 5);
	}
	assert_int_equal(read_hot_set(lun, 100), 0);
	assert_int_equal(lun->container->cached_blocks, 256);
	rig_destroy(lun->rig);
}

/* Three neighbourhoods at a time are read in turns, which needs a large share of the cache. */
static struct lun *lun_full_of_neighbours(void)
{
	struct lun *lun = slow_lun(64 * BLOCK, MODE_WRITETHROUGH);

	for (uint64_t first = 0; first < DISK_BLOCKS / 2; first += 3 * 64)
		for (uint64_t i = 0; i < 3 * 16; i++)
			each_block(lun, REQUEST_READ, first + i % 3 * 64 + i / 3 * 27 % 64, 1);
	assert_true(optional_blocks(lun) > ROOM_BLOCKS / 8);
	return lun;
}

static void ignore(struct task *task)
{
}

static void the_share_of_neighbours_shrinks_with_the_cache(void **state)
{
	struct lun *lun = lun_full_of_neighbours();
	struct task done = {.run = ignore};
	struct error error;

	assert_int_equal(cache_resize(lun->container->cache, 128 * BLOCK, &done, &error), 0);
	rig_run_for(lun->rig, NS_PER_S);
	read_hot_set(lun, 4);
	assert_in_range(optional_blocks(lun), 1, 128 / 4);
	rig_destroy(lun->rig);
}

static void neighbours_give_way_when_only_writes_come(void **state)
{
	struct lun *lun = lun_full_of_neighbours();

	for (uint64_t block = 0; block < 2 * ROOM_BLOCKS; block += 32)
		assert_int_equal(rig_do(lun, REQUEST_WRITE, (DISK_BLOCKS / 2 + 256 + block) * BLOCK,
					32 * BLOCK, 0),
				 0);
	assert_int_equal(optional_blocks(lun), 0);
	rig_destroy(lun->rig);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_miss_brings_its_aligned_neighbourhood),
		cmocka_unit_test(auto_fetches_while_it_pays_and_then_gives_the_ram_back),
		cmocka_unit_test(auto_leaves_a_fast_device_alone),
		cmocka_unit_test(a_bad_sector_among_the_neighbours_fails_no_client),
		cmocka_unit_test(neighbours_are_never_stale),
		cmocka_unit_test(neighbours_read_before_a_doubt_are_not_cached),
		cmocka_unit_test(neighbours_push_nothing_out_at_a_cache_limit),
		cmocka_unit_test(the_share_of_neighbours_shrinks_with_the_cache),
		cmocka_unit_test(neighbours_give_way_when_only_writes_come),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
