/* The caches of objects with sizes: what all of them promise, and each one's own rule. */
#include <setjmp.h>
#include <stdarg.h>

#include "bench/sim/model/traffic.h"
#include "bench/sim/object/cache.h"
#include "policy/algorithms/admission.h"
#include "util/rng.h"

#include <cmocka.h>

#define OBJECTS 2000
#define CHUNK (4 * KIB)

static struct object_config config_of(const char *policy, uint64_t capacity_bytes)
{
	struct object_config config = OBJECT_DEFAULTS;

	config.policy = object_policy_find(policy);
	config.capacity_bytes = capacity_bytes;
	config.max_objects = OBJECTS;
	return config;
}

static struct object_cache *start(const char *policy, uint64_t capacity_bytes)
{
	struct object_config config = config_of(policy, capacity_bytes);

	return object_cache_create(&config);
}

static uint64_t found_bytes(struct object_cache *cache, uint32_t id, uint64_t size_bytes)
{
	return object_cache_request(cache, id, size_bytes).length_bytes;
}

/* Zipf requests for objects of 1 byte to 4 MiB. Returns the share of them that find anything. */
static double play_checked(const char *policy, uint64_t capacity_bytes, uint32_t requests)
{
	struct object_cache *cache = start(policy, capacity_bytes);
	struct traffic *traffic =
		traffic_open(&(struct demand){.objects = OBJECTS, .alpha = 0.8}, 1);
	bool seen[OBJECTS] = {0};
	uint32_t hits = 0;

	for (uint32_t i = 0; i < requests; i++) {
		uint32_t id = (uint32_t)traffic_next(traffic);
		uint64_t size_bytes = 1 + (hash_u64(id + 1) % (4 * MIB) >> id % 16);
		struct span found = object_cache_request(cache, id, size_bytes);

		assert_true(found.start_bytes + found.length_bytes <= size_bytes);
		assert_true(found.length_bytes <= (seen[id] ? capacity_bytes : 0));
		seen[id] = true;
		hits += found.length_bytes > 0;
		if (i % 256 == 0)
			object_cache_check(cache);
	}
	traffic_close(traffic);
	object_cache_destroy(cache);
	return (double)hits / requests;
}

static void every_policy_keeps_within_its_capacity(void **state)
{
	for (const struct object_policy *policy = object_policies; policy->name; policy++) {
		assert_true(play_checked(policy->name, 0, 5000) == 0);
		assert_true(play_checked(policy->name, 100 * KIB, 20000) <
			    play_checked(policy->name, 64 * MIB, 20000));
	}
}

static void lru_evicts_the_oldest_but_not_for_an_object_that_cannot_fit(void **state)
{
	struct object_cache *cache = start("lru", 100);

	found_bytes(cache, 0, 40);
	found_bytes(cache, 1, 40);
	found_bytes(cache, 2, 101);
	assert_int_equal(found_bytes(cache, 0, 40), 40);
	found_bytes(cache, 3, 30);
	assert_int_equal(found_bytes(cache, 0, 40), 40);
	assert_int_equal(found_bytes(cache, 1, 40), 0);
	object_cache_destroy(cache);
}

static void glru_gains_chunks_by_its_step_and_growth(void **state)
{
	static const struct {
		uint32_t step_chunks, growth;
		uint64_t chunks[5];
	} cases[] = {{1, 0, {0, 1, 2, 3, 4}}, {3, 0, {0, 3, 6, 8, 8}}, {1, 1, {0, 1, 3, 6, 8}}};

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct object_config config = config_of("glru", MIB);

		config.step_chunks = cases[i].step_chunks;
		config.growth = cases[i].growth;

		struct object_cache *cache = object_cache_create(&config);

		for (size_t request = 0; request < ARRAY_SIZE(cases[i].chunks); request++)
			assert_int_equal(found_bytes(cache, 0, 8 * CHUNK),
					 cases[i].chunks[request] * CHUNK);
		object_cache_destroy(cache);
	}
}

static void glru_evicts_one_chunk_from_the_end_of_the_oldest(void **state)
{
	struct object_cache *cache = start("glru", 3 * CHUNK);

	for (int i = 0; i < 3; i++)
		found_bytes(cache, 0, 8 * CHUNK);
	found_bytes(cache, 1, 8 * CHUNK);

	struct span found = object_cache_request(cache, 0, 8 * CHUNK);

	assert_int_equal(found.start_bytes, 0);
	assert_int_equal(found.length_bytes, 2 * CHUNK);
	object_cache_destroy(cache);
}

static void seglru_takes_later_segments_at_the_second_request(void **state)
{
	struct object_cache *cache = start("seglru", 8 * MIB);

	assert_int_equal(found_bytes(cache, 0, MIB), 0);
	assert_int_equal(found_bytes(cache, 0, MIB), 8 * CHUNK);
	assert_int_equal(found_bytes(cache, 0, MIB), MIB);
	object_cache_destroy(cache);
}

static void size_admits_a_large_object_at_its_fifth_request(void **state)
{
	struct object_cache *cache = start("size", 64 * MIB);

	for (int i = 0; i < 5; i++)
		assert_int_equal(found_bytes(cache, 0, MIB), 0);
	assert_int_equal(found_bytes(cache, 0, MIB), MIB);
	found_bytes(cache, 1, KIB);
	assert_int_equal(found_bytes(cache, 1, KIB), KIB);
	object_cache_destroy(cache);
}

static void qi_lru_admits_the_disks_fastest_objects_one_time_in_ten(void **state)
{
	struct object_cache *cache = start("qi-lru", 16 * GIB);
	unsigned admitted[2] = {0};

	for (uint32_t id = 0; id < OBJECTS; id++) {
		uint64_t size_bytes = id % 2 ? 100 : 2000000;

		found_bytes(cache, id, size_bytes);
		admitted[id % 2] += found_bytes(cache, id, size_bytes) > 0;
	}
	assert_in_range(admitted[0], 70, 130);
	assert_in_range(admitted[1], 990, 1000);
	/* Two seeks and rotations, the transfer, and the controller. */
	assert_true(fabs(disk_service_s(3.14e6) - (2 * 0.0067 + 0.02 + 0.0005)) < 1e-9);
	object_cache_destroy(cache);
}

static void adaptsize_learns_to_keep_large_objects_out(void **state)
{
	assert_true(play_checked("adaptsize", 8 * MIB, 200000) >
		    play_checked("lru", 8 * MIB, 200000) + 0.2);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(every_policy_keeps_within_its_capacity),
		cmocka_unit_test(lru_evicts_the_oldest_but_not_for_an_object_that_cannot_fit),
		cmocka_unit_test(glru_gains_chunks_by_its_step_and_growth),
		cmocka_unit_test(glru_evicts_one_chunk_from_the_end_of_the_oldest),
		cmocka_unit_test(seglru_takes_later_segments_at_the_second_request),
		cmocka_unit_test(size_admits_a_large_object_at_its_fifth_request),
		cmocka_unit_test(qi_lru_admits_the_disks_fastest_objects_one_time_in_ten),
		cmocka_unit_test(adaptsize_learns_to_keep_large_objects_out),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
