/* What the default policy promises, on seeded loads and with LRU as the yardstick. */
#include <math.h>

#include "tests/algorithms/host.h"
#include "util/rng.h"

#define BLOCKS 1000
#define ZIPF_BLOCKS 5000
#define FAR_AWAY 1000000

enum container {
	FIRST,
	SECOND
};

/* The rank of a request under Zipf(0.9), by inverting the law's continuous form. */
static uint64_t draw_zipf(struct rng *rng)
{
	double low = pow(0.5, 0.1), high = pow(ZIPF_BLOCKS + 0.5, 0.1);

	return (uint64_t)lround(pow(low + rng_unit(rng) * (high - low), 10));
}

struct pair_load {
	struct policy *policy;
	struct rng rng;
	uint64_t first_block;
	double costs[2];
};

/* The same Zipf load on both containers. Returns what the misses cost. */
static double play_pair(struct pair_load *load, uint32_t requests)
{
	double cost = 0;

	policy_set_cost(load->policy, FIRST, load->costs[FIRST]);
	policy_set_cost(load->policy, SECOND, load->costs[SECOND]);
	for (uint32_t i = 0; i < requests; i++) {
		class_id container = i % 2;

		if (!host_request(load->policy, container,
				  load->first_block + draw_zipf(&load->rng), 1))
			cost += load->costs[container];
	}
	return cost;
}

static struct pair_load slow_and_fast(const char *policy_name, uint32_t blocks)
{
	return (struct pair_load){.policy = host_create(policy_name, blocks), .costs = {4100, 100}};
}

/* Run a scenario with each policy. It returns a cost, and this returns ancr's over LRU's. */
static double over_lru(double (*story)(const char *policy_name))
{
	double ratio = story("ancr");

	ratio /= story("lru");
	print_message("%.3f of LRU's\n", ratio);
	return ratio;
}

static double cold_start(const char *policy_name)
{
	struct pair_load load = slow_and_fast(policy_name, BLOCKS);

	play_pair(&load, 10000);
	return play_pair(&load, 20000);
}

static void it_saves_waiting_soon_after_a_cold_start(void **state)
{
	assert_true(over_lru(cold_start) < 0.72);
}

static double swapped_latencies(const char *policy_name)
{
	struct pair_load load = slow_and_fast(policy_name, BLOCKS);

	play_pair(&load, 200000);
	load.costs[FIRST] = 100;
	load.costs[SECOND] = 4100;
	play_pair(&load, 10000);
	return play_pair(&load, 20000);
}

static void it_follows_a_change_of_latency(void **state)
{
	assert_true(over_lru(swapped_latencies) < 0.72);
}

static double new_favourites(const char *policy_name)
{
	struct pair_load load = slow_and_fast(policy_name, BLOCKS);

	play_pair(&load, 200000);
	load.first_block = FAR_AWAY;
	play_pair(&load, 20000);
	return play_pair(&load, 20000);
}

static void it_follows_a_change_of_workload(void **state)
{
	assert_true(over_lru(new_favourites) < 0.72);
}

static double switched_when_full(const char *policy_name)
{
	struct pair_load load = slow_and_fast("lru", BLOCKS);

	play_pair(&load, 20000);
	assert_int_equal(policy_switch(load.policy, policy_type_find(policy_name)), 0);
	assert_true(policy_settle(load.policy, UINT32_MAX));
	play_pair(&load, 10000);
	return play_pair(&load, 20000);
}

static void it_takes_over_a_full_cache(void **state)
{
	assert_true(over_lru(switched_when_full) < 0.72);
}

static double shrunk(const char *policy_name)
{
	struct pair_load load = slow_and_fast(policy_name, 3 * BLOCKS);

	play_pair(&load, 50000);
	policy_set_capacity(load.policy, BLOCKS);
	assert_true(policy_settle(load.policy, UINT32_MAX));
	return play_pair(&load, 20000);
}

static void shrinking_keeps_what_is_worth_most(void **state)
{
	assert_true(over_lru(shrunk) < 0.72);
}

/* Each block is wanted for a short while, and then never again: LRU at its best. */
static double drifting_window(const char *policy_name)
{
	struct policy *policy = host_create(policy_name, BLOCKS);
	struct rng rng = {1};
	uint32_t misses = 0;

	for (uint32_t i = 0; i < 200000; i++) {
		double age = -log(1 - rng_unit(&rng)) * BLOCKS / 4;

		misses += !host_request(policy, FIRST, FAR_AWAY + i / 4 - (uint64_t)age, 1);
	}
	return misses;
}

static void it_keeps_up_with_lru_where_only_recency_counts(void **state)
{
	assert_true(over_lru(drifting_window) < 1.1);
}

/* Loads in which one working set replaces another. They take their size from here. */
static uint32_t set_blocks;

static uint32_t read_at_random(struct policy *policy, struct rng *rng, uint64_t first,
			       uint32_t reads)
{
	uint32_t misses = 0;

	while (reads--)
		misses += !host_request(policy, FIRST, first + rng_below(rng, set_blocks), 1);
	return misses;
}

static double sets_take_turns(const char *policy_name)
{
	struct policy *policy = host_create(policy_name, BLOCKS);
	struct rng rng = {1};
	uint32_t misses = 0;

	for (uint64_t turn = 0; turn < 20; turn++)
		misses += read_at_random(policy, &rng, turn % 2 * FAR_AWAY, 20 * BLOCKS);
	return misses;
}

static double sets_follow_a_long_load(const char *policy_name)
{
	struct pair_load load = {.policy = host_create(policy_name, BLOCKS), .costs = {1, 1}};
	uint32_t misses = 0;

	play_pair(&load, 200000);
	for (uint64_t turn = 1; turn <= 10; turn++)
		misses += read_at_random(load.policy, &load.rng, turn * FAR_AWAY, 10 * BLOCKS);
	return misses;
}

static double sets_are_read_three_times(const char *policy_name)
{
	struct policy *policy = host_create(policy_name, BLOCKS);
	uint32_t misses = 0;

	for (uint64_t pass = 0; pass < 90; pass++)
		misses += set_blocks - host_each(policy, FIRST, pass / 3 * set_blocks, set_blocks);
	return misses;
}

static void it_keeps_near_lru_when_working_sets_change(void **state)
{
	set_blocks = BLOCKS * 9 / 10;
	assert_true(over_lru(sets_take_turns) < 1.3);
	assert_true(over_lru(sets_follow_a_long_load) < 1.3);
	set_blocks = BLOCKS * 7 / 10;
	assert_true(over_lru(sets_are_read_three_times) < 1.3);
}

/* Fresh blocks are written in bulk and read back once, as temporary files are. All writes miss. */
static double read_back(const char *policy_name)
{
	struct policy *policy = host_create(policy_name, BLOCKS);
	uint32_t misses = 0;

	for (int round = 0; round < 4; round++)
		host_each(policy, FIRST, FAR_AWAY, BLOCKS);
	for (uint64_t first = 0; first < 60ULL * set_blocks; first += set_blocks) {
		for (uint32_t i = 0; i < set_blocks; i++)
			host_write(policy, FIRST, first + i, 1);
		misses += 2 * set_blocks - host_each(policy, FIRST, first, set_blocks);
	}
	return misses;
}

static void what_is_read_back_is_no_scan(void **state)
{
	for (set_blocks = BLOCKS / 10; set_blocks < BLOCKS; set_blocks += BLOCKS * 4 / 10)
		assert_true(over_lru(read_back) < 1.15);
}

/* Two sets, each as large as the cache, get an access to each block equally often. */
static void blocks_of_short_reads_are_kept_before_those_of_long_ones(void **state)
{
	struct policy *policy = host_create("ancr", BLOCKS);
	struct rng rng = {1};

	for (int i = 0; i < 5000; i++) {
		host_request(policy, FIRST, FAR_AWAY + rng_below(&rng, BLOCKS / 20) * 20, 20);
		for (int j = 0; j < 20; j++)
			host_request(policy, FIRST, rng_below(&rng, BLOCKS), 1);
	}
	assert_in_range(host_cached(policy, FIRST, 0, BLOCKS), BLOCKS * 9 / 10, BLOCKS);
}

static void the_blocks_of_a_request_stay_or_go_together(void **state)
{
	struct policy *policy = host_create("ancr", BLOCKS);
	struct rng rng = {1};
	uint32_t whole = 0, partial = 0;

	for (int i = 0; i < 50000; i++) {
		uint32_t hits = host_request(policy, FIRST, draw_zipf(&rng) * 100, 8);

		whole += hits == 8;
		partial += hits % 8 != 0;
	}
	print_message("%u whole, %u partial\n", whole, partial);
	assert_true(partial < whole / 25);
}

static void blocks_that_are_only_written_give_way(void **state)
{
	struct policy *policy = host_create("ancr", BLOCKS);
	struct rng rng = {1};

	for (int i = 0; i < 50 * BLOCKS; i++) {
		for (int j = 0; j < 4; j++)
			host_write(policy, FIRST, FAR_AWAY + rng_below(&rng, BLOCKS), 1);
		host_request(policy, FIRST, rng_below(&rng, BLOCKS * 9 / 10), 1);
	}
	assert_in_range(host_cached(policy, FIRST, 0, BLOCKS), BLOCKS * 85 / 100, BLOCKS);
}

static void it_keeps_part_of_a_loop_that_does_not_fit(void **state)
{
	struct policy *policy = host_create("ancr", BLOCKS);

	for (int round = 0; round < 5; round++)
		host_each(policy, FIRST, 0, 2 * BLOCKS);
	assert_in_range(host_each(policy, FIRST, 0, 2 * BLOCKS), BLOCKS * 8 / 10, BLOCKS);
}

#define HOT_BLOCKS (BLOCKS * 6 / 10)

static struct policy *with_hot_blocks(double scan_cost)
{
	struct policy *policy = host_create("ancr", BLOCKS);

	policy_set_cost(policy, SECOND, scan_cost);
	for (int round = 0; round < 3; round++)
		host_each(policy, FIRST, 0, HOT_BLOCKS);
	return policy;
}

static void assert_hot_blocks_remain(const struct policy *policy)
{
	assert_in_range(host_cached(policy, FIRST, 0, HOT_BLOCKS), HOT_BLOCKS * 9 / 10, HOT_BLOCKS);
}

/* The hot blocks are not read meanwhile, and the scan may read each block in several pieces. */
static void a_scan_leaves_other_containers_hot_blocks(void **state)
{
	for (int cost = 1; cost <= 10000; cost *= 100) {
		for (int pieces = 1; pieces <= 16; pieces *= 4) {
			struct policy *policy = with_hot_blocks(cost);

			for (int i = 0; i < 100 * BLOCKS * pieces; i++)
				host_request(policy, SECOND, i / pieces, 1);
			assert_hot_blocks_remain(policy);
		}
	}
}

/* Whether the ghosts of the first are all there, or only some, or none. */
static void a_second_backup_leaves_them_too(void **state)
{
	for (uint32_t blocks = 2 * BLOCKS; blocks <= 18 * BLOCKS; blocks *= 3) {
		struct policy *policy = with_hot_blocks(100);

		host_each(policy, SECOND, 0, blocks);
		host_each(policy, SECOND, 0, blocks);
		assert_hot_blocks_remain(policy);
	}
}

/* As in write-back, where each block stays dirty for a while. */
static void a_scan_of_held_blocks_leaves_them_too(void **state)
{
	const uint32_t dirty_blocks = BLOCKS / 4;
	struct policy *policy = with_hot_blocks(100);

	for (uint32_t block = 0; block < 50 * BLOCKS; block++) {
		host_request(policy, SECOND, block, 1);
		policy_hold(policy, policy_find(policy, key_make(SECOND, block)));
		if (block >= dirty_blocks)
			policy_release(policy,
				       policy_find(policy, key_make(SECOND, block - dirty_blocks)));
	}
	assert_hot_blocks_remain(policy);
}

static void a_slow_container_that_falls_idle_gives_way(void **state)
{
	struct policy *policy = with_hot_blocks(0.01);
	const uint32_t wanted = BLOCKS * 9 / 10;

	for (int round = 0; round < 10; round++)
		host_each(policy, SECOND, 0, wanted);
	assert_in_range(host_each(policy, SECOND, 0, wanted), wanted * 95 / 100, wanted);
}

static void very_hot_blocks_stay_though_their_device_is_fast(void **state)
{
	struct policy *policy = host_create("ancr", BLOCKS);
	struct rng rng = {1};

	policy_set_cost(policy, SECOND, 80);
	for (int i = 0; i < 20 * BLOCKS; i++) {
		host_each(policy, FIRST, (uint64_t)i % 5 * 10, 10);
		host_request(policy, SECOND, rng_below(&rng, 4ULL * BLOCKS), 1);
	}
	assert_in_range(host_cached(policy, FIRST, 0, 50), 48, 50);
}

static void its_statistics_show_whom_it_favours(void **state)
{
	struct pair_load load = slow_and_fast("ancr", BLOCKS);

	play_pair(&load, 50000);

	struct policy_class_stats slow = policy_class_stats(load.policy, FIRST);
	struct policy_class_stats fast = policy_class_stats(load.policy, SECOND);

	assert_true(slow.old_blocks > 5 * fast.old_blocks);
	assert_true(slow.insert_probability > 2 * fast.insert_probability);
	assert_true(slow.removal_probability < fast.removal_probability / 2);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(it_saves_waiting_soon_after_a_cold_start),
		cmocka_unit_test(it_follows_a_change_of_latency),
		cmocka_unit_test(it_follows_a_change_of_workload),
		cmocka_unit_test(it_takes_over_a_full_cache),
		cmocka_unit_test(shrinking_keeps_what_is_worth_most),
		cmocka_unit_test(it_keeps_up_with_lru_where_only_recency_counts),
		cmocka_unit_test(it_keeps_near_lru_when_working_sets_change),
		cmocka_unit_test(what_is_read_back_is_no_scan),
		cmocka_unit_test(blocks_of_short_reads_are_kept_before_those_of_long_ones),
		cmocka_unit_test(the_blocks_of_a_request_stay_or_go_together),
		cmocka_unit_test(blocks_that_are_only_written_give_way),
		cmocka_unit_test(it_keeps_part_of_a_loop_that_does_not_fit),
		cmocka_unit_test(a_scan_leaves_other_containers_hot_blocks),
		cmocka_unit_test(a_second_backup_leaves_them_too),
		cmocka_unit_test(a_scan_of_held_blocks_leaves_them_too),
		cmocka_unit_test(a_slow_container_that_falls_idle_gives_way),
		cmocka_unit_test(very_hot_blocks_stay_though_their_device_is_fast),
		cmocka_unit_test(its_statistics_show_whom_it_favours),
	};

	return cmocka_run_group_tests(tests, NULL, host_teardown);
}
