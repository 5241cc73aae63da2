/* Many containers, each on a disk of its own. None may hold up another. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/cache/staging.h"
#include "tests/rig/setup.h"

#define HUNG 80
#define DISK_BYTES (2 * MIB)

struct member {
	struct disk disk;
	struct container *container;
	struct request request;
	bool done;
	uint64_t offset_bytes; /* Of its next request. */
};

struct crowd {
	struct rig *rig;
	struct member members[HUNG + 1];
};

static void request_done(struct request *request, int err)
{
	assert_int_equal(err, 0);
	request_release(request);
	buffer_put(request->buffer);
	container_of(request, struct member, request)->done = true;
}

static void submit(struct crowd *crowd, struct member *member, enum request_type type,
		   uint64_t length_bytes)
{
	struct request *request = &member->request;

	*request = (struct request){member->container,	  type,		0,
				    member->offset_bytes, length_bytes, .done = request_done};
	if (length_bytes) {
		request->buffer = buffer_get(&crowd->rig->buffers, length_bytes);
		memset(request->buffer->data, 'a', length_bytes);
	}
	member->done = false;
	request_submit(request);
}

/* Long before any disk times out. */
static void expect_done_soon(struct crowd *crowd, const struct member *member)
{
	for (int ms = 0; !member->done; ms++) {
		assert_in_range(ms * NS_PER_MS, 0, DISK_TIMEOUT_NS / 4);
		rig_run_for(crowd->rig, NS_PER_MS);
	}
}

static int set_up(void **state)
{
	struct crowd *crowd = *state = calloc(1, sizeof(*crowd));
	struct container_settings settings = CONTAINER_DEFAULTS;
	struct rig *rig = crowd->rig = rig_create(1);
	struct error error;

	rig_start(rig, (struct cache_config){.size_bytes = 256 * MIB,
					     .block_bytes = BLOCK,
					     .policy = policy_type_find("lru"),
					     .dirty_age_ns = 30 * NS_PER_S});
	settings.mode = MODE_WRITEBACK;
	for (int i = 0; i <= HUNG; i++) {
		struct member *member = &crowd->members[i];
		struct map map = {0};

		member->disk = (struct disk){.observer = &rig->observer,
					     .size_bytes = DISK_BYTES,
					     .alignment_bytes = 512,
					     .max_transfer_bytes = MIB,
					     .depth = 1,
					     .latency_ns = 100 * NS_PER_US};
		snprintf(member->disk.name, sizeof(member->disk.name), "d%d", (uint8_t)i);
		disk_start(&member->disk, rig->loop, (uint64_t)i);
		assert_int_equal(map_append(&map, member->disk.device, 0, DISK_BYTES), 0);
		assert_int_equal(container_create(rig->cache, member->disk.name, &map, &settings,
						  &member->container, &error),
				 0);
	}
	return 0;
}

static void ignore(struct task *task)
{
}

static int tear_down(void **state)
{
	struct crowd *crowd = *state;
	struct task destroyed = {.run = ignore};

	for (int i = 0; i <= HUNG; i++)
		container_destroy(crowd->members[i].container, &destroyed);
	rig_run_for(crowd->rig, NS_PER_S);
	for (int i = 0; i <= HUNG; i++)
		disk_stop(&crowd->members[i].disk);
	rig_destroy(crowd->rig);
	free(crowd);
	return 0;
}

static void hung_cleaning_holds_up_no_other_flush(void **state)
{
	struct crowd *crowd = *state;
	struct member *healthy = &crowd->members[HUNG];

	for (struct member *member = crowd->members; member <= healthy; member++) {
		submit(crowd, member, REQUEST_WRITE, MIB);
		expect_done_soon(crowd, member);
		member->disk.holds_writes = member != healthy;
		submit(crowd, member, REQUEST_FLUSH, 0);
	}
	expect_done_soon(crowd, healthy);
	assert_true(crowd->rig->cache->staging.used_bytes > STAGING_BYTES - STAGING_FLOOR_BYTES);
	assert_in_range(healthy->disk.device->stats.writes, 1, MIB / STAGING_FLOOR_BYTES);

	for (struct member *member = crowd->members; member < healthy; member++) {
		assert_false(member->done);
		disk_release_writes(&member->disk);
	}
	for (struct member *member = crowd->members; member < healthy; member++)
		expect_done_soon(crowd, member);
}

static void spare_buffers_that_never_come_back_leave_some_for_every_disk(void **state)
{
	struct crowd *crowd = *state;
	struct buffer *held[HUNG + SPARE_BYTES / MIB + 1];
	size_t count = 0;

	for (int i = 0; i <= HUNG; i++) {
		size_t before = count;

		for (struct buffer *buffer;
		     (buffer = staging_spare(crowd->members[i].container, 0, MIB));) {
			assert_in_range(count, 0, ARRAY_SIZE(held) - 1);
			held[count++] = buffer;
		}
		assert_in_range(count - before, 1, SPARE_BYTES / MIB / 2);
	}
	while (count)
		buffer_put(held[--count]);
}

/* The first `count` write scattered blocks without pause. Gives the longest that one took. */
static uint64_t longest_write_ns(struct crowd *crowd, int count, uint64_t for_ns)
{
	struct loop *loop = crowd->rig->loop;
	uint64_t end_ns = loop_now_ns(loop) + for_ns, longest_ns = 0;

	while (loop_now_ns(loop) < end_ns) {
		for (struct member *member = crowd->members; member < crowd->members + count;
		     member++) {
			if (member->done || !member->request.container) {
				member->offset_bytes =
					(member->offset_bytes + 2 * BLOCK) % DISK_BYTES;
				submit(crowd, member, REQUEST_WRITE, BLOCK);
			}
			longest_ns =
				max_u64(longest_ns, loop_now_ns(loop) - member->request.started_ns);
		}
		rig_run_for(crowd->rig, 100 * NS_PER_US);
	}
	return longest_ns;
}

static void a_container_over_its_share_of_the_dirty_limit_goes_on_writing(void **state)
{
	struct crowd *crowd = *state;
	struct cache *cache = crowd->rig->cache;
	struct member *first = &crowd->members[0], *second = &crowd->members[1];

	first->disk.latency_ns = second->disk.latency_ns = 4 * NS_PER_MS;
	cache_set_dirty_limits(cache, 250 * BLOCK, 30 * NS_PER_S);
	longest_write_ns(crowd, 1, NS_PER_S);
	assert_in_range(first->container->dirty_blocks, 190, 201);

	assert_in_range(longest_write_ns(crowd, 2, 2 * NS_PER_S), 0, 100 * NS_PER_MS);
	assert_in_range(first->container->dirty_blocks, 100, 125);
	assert_in_range(second->container->dirty_blocks, 100, 125);

	cache_set_dirty_limits(cache, 50 * BLOCK, 30 * NS_PER_S);
	assert_in_range(longest_write_ns(crowd, 2, 2 * NS_PER_S), 0, 100 * NS_PER_MS);
	assert_in_range(cache->dirty_blocks, 0, 50);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(
			a_container_over_its_share_of_the_dirty_limit_goes_on_writing, set_up,
			tear_down),
		cmocka_unit_test_setup_teardown(hung_cleaning_holds_up_no_other_flush, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(
			spare_buffers_that_never_come_back_leave_some_for_every_disk, set_up,
			tear_down),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
