/* Handing out free space. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>

#include <cmocka.h>

#include "daemon/layout/space.h"
#include "util/rng.h"

#define DISK_BYTES (64 * MIB + 100)

static struct layout layout;
static struct layout_backend *disk;
static struct error error;

static int set_up(void **state)
{
	layout_init(&layout);
	disk = layout_add_backend(&layout, "disk", &error);
	disk->size_bytes = DISK_BYTES;
	return 0;
}

static int tear_down(void **state)
{
	layout_clear(&layout);
	return 0;
}

static int grow(const char *name, uint64_t bytes)
{
	struct layout_container *container = layout_find_container(&layout, name);

	if (!container)
		container = layout_add_container(&layout, name, &error);

	struct spans *map = &container->map;
	struct spans taken = {0};
	int err = space_allocate(&layout, disk, bytes, map, &taken, &error);

	if (!err) {
		assert_int_equal(spans_bytes(&taken), bytes);
		assert_int_equal(spans_extend(map, &taken, &error), 0);
	}
	spans_clear(&taken);
	assert_int_equal(layout_list_users(&layout, &error), 0);
	return err;
}

static void drop(const char *name)
{
	layout_drop_container(&layout, layout_find_container(&layout, name));
	assert_int_equal(layout_list_users(&layout, &error), 0);
}

static const struct spans *map_of(const char *name)
{
	return &layout_find_container(&layout, name)->map;
}

static void a_container_grows_in_place_where_it_can(void **state)
{
	assert_int_equal(grow("a", 1000), 0);
	assert_int_equal(grow("a", MIB), 0);
	assert_int_equal(map_of("a")->count, 1);
	assert_int_equal(grow("b", MIB), 0);
	assert_int_equal(map_of("b")->items[0].offset_bytes,
			 SPACE_LABEL_BYTES + MIB + SPACE_ALIGNMENT_BYTES);
}

static void the_smallest_gap_that_fits_is_taken(void **state)
{
	assert_int_equal(
		grow("a", 8 * MIB) || grow("b", MIB) || grow("c", 2 * MIB) || grow("d", MIB), 0);
	drop("a");
	drop("c");
	assert_int_equal(grow("e", 2 * MIB), 0);
	assert_int_equal(map_of("e")->items[0].offset_bytes, SPACE_LABEL_BYTES + 9 * MIB);
}

static void the_labels_place_is_taken_last(void **state)
{
	assert_int_equal(grow("a", DISK_BYTES - SPACE_LABEL_BYTES), 0);
	assert_int_equal(space_first_used(&layout, "disk"), SPACE_LABEL_BYTES);
	drop("a");
	assert_int_equal(grow("a", DISK_BYTES), 0);
	assert_int_equal(map_of("a")->count, 1);
}

static void new_extents_of_odd_containers_lie_aligned(void **state)
{
	struct rng rng = {1};

	for (int round = 0; round < 200; round++) {
		char name[] = {(char)('a' + rng_next(&rng) % 5), '\0'};
		uint64_t at = 0;

		assert_int_equal(grow(name, 1 + rng_next(&rng) % (256 * KIB)), 0);
		for (unsigned i = 0; i < map_of(name)->count; i++) {
			const struct span *span = &map_of(name)->items[i];

			assert_int_equal((span->offset_bytes - at) % SPACE_ALIGNMENT_BYTES, 0);
			at += span->length_bytes;
		}
	}
}

static void all_that_is_called_free_can_be_had_and_no_more(void **state)
{
	struct rng rng = {1};

	for (int round = 0; round < 3000; round++) {
		const struct layout_container *culprit;
		uint64_t free_bytes = space_unused_bytes(&layout, disk);
		char name[8];

		assert_int_equal(grow("rest", free_bytes + 1), -ENOSPC);
		assert_int_equal(grow("rest", free_bytes), 0);
		assert_int_equal(space_unused_bytes(&layout, disk), 0);
		assert_int_equal(space_check_overlap(&layout, "disk", &culprit, &error), 0);
		for (unsigned i = 0; i < map_of("rest")->count; i++)
			assert_true(span_end(&map_of("rest")->items[i]) <= DISK_BYTES);
		drop("rest");

		snprintf(name, sizeof(name), "%d", (int)(rng_next(&rng) % 12));
		if (grow(name, 1 + rng_next(&rng) % (4 * MIB)) || rng_next(&rng) % 4 == 0)
			drop(name);
	}
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(a_container_grows_in_place_where_it_can),
		TEST(the_smallest_gap_that_fits_is_taken),
		TEST(the_labels_place_is_taken_last),
		TEST(new_extents_of_odd_containers_lie_aligned),
		TEST(all_that_is_called_free_can_be_had_and_no_more),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
