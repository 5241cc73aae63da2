/* What the policies that filter their misses let in. */
#include "policy/algorithms/region.h"
#include "tests/algorithms/host.h"
#include "util/rng.h"

#define ROOMY 1000000

static void q_lru_admits_one_miss_in_ten(void **state)
{
	struct policy *policy = host_create("q-lru", ROOMY);

	host_each(policy, 0, 0, 10000);
	assert_in_range(policy_used_blocks(policy), 900, 1100);
}

static void two_lru_admits_what_its_filter_still_holds(void **state)
{
	struct policy *policy = host_create("2-lru", 2);

	host_spell(policy, "abca");
	assert_string_equal(host_letters(policy), "");
	host_spell(policy, "c");
	assert_string_equal(host_letters(policy), "c");
	/* Hits pass through the filter too, and push `a` out of it. */
	host_spell(policy, "dca");
	assert_string_equal(host_letters(policy), "c");
}

/* How many of 1000 fresh requests get in. Each must do so whole or not at all. */
static uint32_t admitted_per_mille(struct policy *policy, class_id container, uint32_t blocks)
{
	static uint64_t first = 1ULL << 40;
	uint32_t admitted = 0;

	for (int i = 0; i < 1000; i++, first += blocks) {
		host_request(policy, container, first, blocks);

		uint32_t cached = host_cached(policy, container, first, blocks);

		assert_true(cached == 0 || cached == blocks);
		admitted += cached != 0;
	}
	return admitted;
}

static void qi_lru_favours_small_requests_and_slow_devices(void **state)
{
	struct policy *policy = host_create("qi-lru", ROOMY);

	policy_set_cost(policy, 0, 8000);
	policy_set_cost(policy, 1, 80000);
	assert_in_range(admitted_per_mille(policy, 0, 64), 70, 130);
	assert_in_range(admitted_per_mille(policy, 0, 1), 930, 990);
	assert_in_range(admitted_per_mille(policy, 1, 64), 710, 810);
}

static void qi_lru_forgets_a_speed_that_it_no_longer_sees(void **state)
{
	struct policy *policy = host_create("qi-lru", 100);

	admitted_per_mille(policy, 0, 1);
	policy_set_cost(policy, 0, 8000);
	admitted_per_mille(policy, 0, 1);
	assert_in_range(admitted_per_mille(policy, 0, 1), 70, 130);
}

static void size_admits_a_large_request_the_fifth_time(void **state)
{
	struct policy *policy = host_create("size", 1000);

	assert_int_equal(admitted_per_mille(policy, 0, 63), 1000);
	for (int time = 1; time <= 5; time++)
		assert_int_equal(host_request(policy, 1, 0, 64), 0);
	assert_int_equal(host_request(policy, 1, 0, 64), 64);
}

/* Small and large objects, equally popular. The small ones would just fit the cache. */
static void adaptsize_learns_to_keep_large_requests_out(void **state)
{
	struct policy *policy = host_create("adaptsize", 600);
	struct rng rng = {1};

	assert_int_equal(admitted_per_mille(policy, 1, 32), 1000);
	for (int i = 0; i < 20000; i++) {
		host_request(policy, 0, rng_below(&rng, 500), 1);
		host_request(policy, 1, 32 * rng_below(&rng, 500), 32);
	}
	assert_in_range(host_cached(policy, 0, 0, 500), 450, 500);
	assert_in_range(admitted_per_mille(policy, 1, 32), 0, 50);
}

static void glru_lengthens_each_prefix_by_one_block_a_request(void **state)
{
	struct policy *policy = host_create("glru", 100);

	for (uint32_t time = 0; time < REGION_BLOCKS; time++) {
		assert_int_equal(host_request(policy, 0, 0, 2 * REGION_BLOCKS), 2 * time);
		assert_int_equal(host_cached(policy, 0, 0, time + 1), time + 1);
		assert_int_equal(host_cached(policy, 0, REGION_BLOCKS, time + 1), time + 1);
	}
}

static void glru_shortens_the_least_recent_prefix_from_its_end(void **state)
{
	struct policy *policy = host_create("glru", 5);

	for (int time = 0; time < 5; time++)
		host_request(policy, 0, 0, REGION_BLOCKS);
	host_request(policy, 1, 0, REGION_BLOCKS);
	host_request(policy, 1, 0, REGION_BLOCKS);
	assert_int_equal(host_cached(policy, 0, 0, 3), 3);
	assert_int_equal(host_cached(policy, 1, 0, 2), 2);
}

static void seglru_takes_a_tail_only_when_it_comes_back(void **state)
{
	const uint32_t head = REGION_BLOCKS / 4, tail = REGION_BLOCKS - head;
	struct policy *policy = host_create("seglru", 4 * tail);

	host_request(policy, 0, 0, 20 * REGION_BLOCKS);
	host_request(policy, 1, 0, REGION_BLOCKS);
	assert_int_equal(host_cached(policy, 1, 0, head), head);
	assert_int_equal(host_cached(policy, 1, head, tail), 0);
	assert_int_equal(host_request(policy, 1, 0, REGION_BLOCKS), head);
	assert_int_equal(host_cached(policy, 1, head, tail), tail);
}

static void seglru_gives_heads_half_the_cache(void **state)
{
	struct policy *policy = host_create("seglru", 64);

	host_request(policy, 0, 0, 4 * REGION_BLOCKS);
	for (uint64_t region = 0; region < 100; region++)
		host_request(policy, 1, region * REGION_BLOCKS, 1);
	assert_int_equal(host_cached(policy, 0, 0, 4 * REGION_BLOCKS), 32);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(q_lru_admits_one_miss_in_ten),
		cmocka_unit_test(two_lru_admits_what_its_filter_still_holds),
		cmocka_unit_test(qi_lru_favours_small_requests_and_slow_devices),
		cmocka_unit_test(qi_lru_forgets_a_speed_that_it_no_longer_sees),
		cmocka_unit_test(size_admits_a_large_request_the_fifth_time),
		cmocka_unit_test(adaptsize_learns_to_keep_large_requests_out),
		cmocka_unit_test(glru_lengthens_each_prefix_by_one_block_a_request),
		cmocka_unit_test(glru_shortens_the_least_recent_prefix_from_its_end),
		cmocka_unit_test(seglru_takes_a_tail_only_when_it_comes_back),
		cmocka_unit_test(seglru_gives_heads_half_the_cache),
	};

	return cmocka_run_group_tests(tests, NULL, host_teardown);
}
