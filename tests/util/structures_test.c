/* The buffer pool, the block set, the name index and the histogram, each against a naive model. */
#include <setjmp.h>
#include <stdarg.h>

#include "daemon/cache/writeback/block_set.h"
#include "util/buffer.h"
#include "util/histogram.h"
#include "util/name_index.h"
#include "util/rng.h"

#include <cmocka.h>
#include <stdio.h>

#define PAGES 200

static int first_fit(const bool *taken, int pages)
{
	for (int page = 0, run = 0; page < PAGES; page++) {
		run = taken[page] ? 0 : run + 1;
		if (run == pages)
			return page - pages + 1;
	}
	return -1;
}

static void mark(bool *taken, const struct buffer *buffer, bool value)
{
	for (uint32_t i = 0; buffer && i < buffer->pages; i++)
		taken[buffer - buffer->pool->buffers + i] = value;
}

static void a_buffer_takes_the_lowest_pages_that_fit(void **state)
{
	struct buffer_pool pool = {0};
	struct buffer *held[12] = {0};
	bool taken[PAGES] = {0};
	struct rng rng = {1};

	assert_int_equal(buffer_pool_init(&pool, PAGES * BUFFER_PAGE_BYTES), 0);
	for (int step = 0; step < 20000; step++) {
		struct buffer **buffer = &held[rng_below(&rng, ARRAY_SIZE(held))];
		int pages = 1 + (int)rng_below(&rng, step % 4 ? 8 : 130);

		mark(taken, *buffer, false);
		buffer_put(buffer_hold(*buffer));
		buffer_put(*buffer);
		*buffer = buffer_get(&pool, pages * BUFFER_PAGE_BYTES -
						    rng_below(&rng, BUFFER_PAGE_BYTES));
		assert_int_equal(*buffer ? ((*buffer)->data - pool.arena.base) / BUFFER_PAGE_BYTES
					 : -1,
				 first_fit(taken, pages));
		mark(taken, *buffer, true);
	}
	buffer_pool_destroy(&pool);
}

static void a_block_set_finds_the_next_member(void **state)
{
	enum {
		COUNT = 500,
		STRIDE = 23
	};
	const uint64_t base = (uint64_t)1 << 50;
	bool member[COUNT] = {0};
	struct block_pool pool;
	struct block_set set = {0};
	struct rng rng = {1};

	assert_int_equal(block_pool_init(&pool, COUNT), 0);
	for (int step = 0; step < 50000; step++) {
		uint64_t i = rng_below(&rng, COUNT), from = rng_below(&rng, COUNT * STRIDE);
		uint64_t next = (from + STRIDE - 1) / STRIDE;

		assert_int_equal(block_set_has(&pool, &set, base + i * STRIDE), member[i]);
		member[i] = rng_chance(&rng, step / 5000 % 2 ? 0.02 : 0.6);
		(member[i] ? block_set_add : block_set_remove)(&pool, &set, base + i * STRIDE);
		while (next < COUNT && !member[next])
			next++;
		assert_int_equal(block_set_next(&pool, &set, base + from),
				 next < COUNT ? base + next * STRIDE : BLOCK_NONE);
	}
	block_pool_destroy(&pool);
}

static void percentiles_are_within_seven_percent(void **state)
{
	struct histogram histogram = {0};

	assert_int_equal(histogram_percentile_ns(&histogram, 0.5), 0);
	for (uint64_t us = 1; us <= 10000; us++)
		histogram_add(&histogram, us * NS_PER_US);
	for (uint64_t percent = 1; percent < 100; percent++)
		assert_in_range(histogram_percentile_ns(&histogram, (double)percent / 100),
				percent * 93 * NS_PER_US, percent * 107 * NS_PER_US);
}

static void a_name_is_found_from_its_addition_to_its_removal(void **state)
{
	struct {
		struct name_entry entry;
		char name[8];
		bool added;
	} all[300] = {0};
	struct name_index index = {0};
	struct rng rng = {1};

	for (int step = 0; step < 20000; step++) {
		unsigned i = (unsigned)rng_below(&rng, ARRAY_SIZE(all));

		snprintf(all[i].name, sizeof(all[i].name), "c%u", i);
		assert_ptr_equal(name_index_find(&index, all[i].name),
				 all[i].added ? &all[i].entry : NULL);
		if (all[i].added)
			name_index_remove(&index, &all[i].entry);
		else
			name_index_add(&index, &all[i].entry, all[i].name);
		all[i].added = !all[i].added;
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_buffer_takes_the_lowest_pages_that_fit),
		cmocka_unit_test(a_block_set_finds_the_next_member),
		cmocka_unit_test(a_name_is_found_from_its_addition_to_its_removal),
		cmocka_unit_test(percentiles_are_within_seven_percent),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
