/* The tier's index against a plain array, and what its admission promises. */
#include <setjmp.h>
#include <stdarg.h>

#include "policy/tier/admission.h"
#include "util/rng.h"

#include <cmocka.h>

#define BLOCK 4096
#define SLOTS 1000

struct tier {
	struct tier_index index;
	struct tier_admission admission;
	uint64_t written_blocks;
};

static int setup(void **state)
{
	static struct tier tier;

	tier.written_blocks = 0;
	*state = &tier;
	return tier_index_init(&tier.index, SLOTS, BLOCK) ||
	       tier_admission_init(&tier.admission, &tier.index);
}

static int teardown(void **state)
{
	struct tier *tier = *state;

	tier_admission_destroy(&tier->admission);
	tier_index_destroy(&tier->index);
	return 0;
}

/* Returns whether it was a hit. */
static bool read_at(struct tier *tier, struct tier_key key, uint64_t blocks, double worth_ns)
{
	struct tier_use use = {key, blocks * BLOCK, worth_ns};
	bool hit = tier_index_holds(&tier->index, key, use.length_bytes);

	if (tier_admission_note(&tier->admission, &use))
		for (uint64_t bytes = 0; bytes < use.length_bytes; bytes += BLOCK)
			tier->written_blocks +=
				tier_admission_place(&tier->admission, tier_key_after(key, bytes),
						     &use) != TIER_SLOT_NONE;
	return hit;
}

static uint64_t read_each(struct tier *tier, uint32_t backend, uint64_t count, double worth_ns)
{
	uint64_t hits = 0;

	for (uint64_t block = 0; block < count; block++)
		hits += read_at(tier, (struct tier_key){backend, block * 7 * BLOCK}, 1, worth_ns);
	return hits;
}

/* Short ranges are searched by block and long ones by slot. The blocks need not be aligned. */
static void a_write_outdates_just_the_blocks_that_it_overlaps(void **state)
{
	struct tier *tier = *state;
	struct tier_index *index = &tier->index;
	struct rng rng = {1};

	for (uint32_t slot = 0; slot < SLOTS; slot++)
		tier_index_add(index, slot,
			       (struct tier_key){1 + slot % 2, (uint64_t)slot / 2 * BLOCK +
								       rng_below(&rng, 8) * 512});
	for (int round = 0; round < 500; round++) {
		uint64_t offset = rng_below(&rng, SLOTS / 2 * BLOCK);
		uint64_t length = 1 + rng_below(&rng, round % 2 ? 3 * BLOCK : SLOTS * BLOCK);
		struct tier_outdating write = {.key = {1, offset}, .length_bytes = length};
		uint32_t kept = 0;

		for (uint32_t slot = 0; slot < SLOTS; slot++)
			tier_index_set_current(index, slot, true);
		while (!tier_index_outdate(index, &write, 1 + rng_below(&rng, 9)))
			continue;
		for (uint32_t slot = 0; slot < SLOTS; slot++) {
			struct tier_key key = tier_entry_key(&index->entries[slot]);
			bool overlaps = key.backend == 1 && key.offset_bytes < offset + length &&
					offset < key.offset_bytes + BLOCK;

			assert_int_equal(tier_index_holds(index, key, BLOCK), !overlaps);
			kept += !overlaps;
		}
		assert_int_equal(index->block_count, kept);
	}
}

static void an_unaligned_write_finds_the_blocks_that_it_covers_whole(void **state)
{
	struct tier *tier = *state;
	struct tier_key write = {1, 512};

	read_at(tier, (struct tier_key){1, 0}, 3, 1);
	assert_int_equal(tier_index_find_within(&tier->index, write, 512 + 2 * BLOCK), 1);
	assert_int_equal(
		tier_index_find_within(&tier->index, tier_key_after(write, BLOCK), 512 + 2 * BLOCK),
		TIER_SLOT_NONE);
}

static void a_full_tier_is_hardly_written_for_blocks_that_are_read_once(void **state)
{
	struct tier *tier = *state;

	read_each(tier, 1, SLOTS, 1);
	assert_int_equal(read_each(tier, 1, SLOTS, 1), SLOTS);
	read_each(tier, 2, 10 * SLOTS, 1);
	assert_in_range(tier->written_blocks, SLOTS, SLOTS * 3 / 2);
}

static void a_new_working_set_displaces_an_old_one_by_its_fourth_pass(void **state)
{
	struct tier *tier = *state;

	read_each(tier, 1, SLOTS, 1);
	for (int pass = 0; pass < 3; pass++)
		read_each(tier, 2, SLOTS / 4, 1);
	assert_in_range(read_each(tier, 2, SLOTS / 4, 1), SLOTS / 4 * 97 / 100, SLOTS / 4);
}

static void of_two_busy_backends_the_slower_keeps_more(void **state)
{
	struct tier *tier = *state;
	struct rng rng = {1};
	uint64_t hits[2] = {0};

	for (uint32_t i = 0; i < 100 * SLOTS; i++)
		hits[i % 2] +=
			read_at(tier, (struct tier_key){1 + i % 2, rng_below(&rng, SLOTS) * BLOCK},
				1, i % 2 ? 8e6 : 1e6);
	assert_true(hits[1] > 3 * hits[0]);
}

static void long_reads_are_worth_less_and_scans_nothing(void **state)
{
	const struct read_cost disk = {8e6, 8e6, 5}, ssd = {1e5, 1e5, 2};

	assert_int_equal((uint64_t)tier_worth_ns(&disk, &ssd, BLOCK, BLOCK, BLOCK), 7912288);
	assert_int_equal((uint64_t)tier_worth_ns(&disk, &ssd, BLOCK, BLOCK, 100 * BLOCK), 91288);
	assert_true(tier_worth_ns(&disk, &ssd, BLOCK, 4 * MIB, 4 * MIB) > 0);
	assert_true(tier_worth_ns(&disk, &ssd, BLOCK, MIB, 2 * MIB) == 0);
}

static void it_takes_at_most_twenty_bytes_a_block(void **state)
{
	assert_in_range(tier_ram_bytes(1 << 20), 0, 20 << 20);
}

int main(void)
{
#define TEST(name) cmocka_unit_test_setup_teardown(name, setup, teardown)
	const struct CMUnitTest tests[] = {
		TEST(a_write_outdates_just_the_blocks_that_it_overlaps),
		TEST(an_unaligned_write_finds_the_blocks_that_it_covers_whole),
		TEST(a_full_tier_is_hardly_written_for_blocks_that_are_read_once),
		TEST(a_new_working_set_displaces_an_old_one_by_its_fourth_pass),
		TEST(of_two_busy_backends_the_slower_keeps_more),
		TEST(long_reads_are_worth_less_and_scans_nothing),
		TEST(it_takes_at_most_twenty_bytes_a_block),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
