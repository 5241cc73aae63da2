/* Reads that are served at once, without a buffer. */
#include "tests/rig/setup.h"

static unsigned observed;

static void observe(struct cache_observer *observer, const struct request *request)
{
	observed++;
}

static struct request read_of(const struct lun *lun, uint64_t offset_bytes, uint64_t length_bytes)
{
	return (struct request){.container = lun->container,
				.type = REQUEST_READ,
				.offset_bytes = offset_bytes,
				.length_bytes = length_bytes};
}

static void a_cached_read_is_served_at_once_and_counted(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct cache_observer observer = {.request = observe};
	struct request read = read_of(lun, BLOCK + 100, BLOCK);
	const uint8_t *expected = disk_of(lun)->media.live + read.offset_bytes;
	struct iovec iov[2];

	each_block(lun, REQUEST_WRITE, 2, 1);
	each_block(lun, REQUEST_WRITE, 1, 1);
	observed = 0;
	list_append(&lun->container->cache->observers, &observer.link);
	assert_true(request_try_hit(&read));
	assert_int_equal(request_data(&read, 0, iov, 2), 2);
	assert_int_equal(iov[0].iov_len, BLOCK - 100);
	assert_memory_equal(iov[0].iov_base, expected, BLOCK - 100);
	assert_int_equal(iov[1].iov_len, 100);
	assert_memory_equal(iov[1].iov_base, expected + BLOCK - 100, 100);
	request_release(&read);
	assert_int_equal(observed, 1);
	assert_int_equal(lun->container->stats.reads, 1);
	assert_int_equal(lun->container->stats.read_hits, 2);
	assert_int_equal(lun->container->stats.read_bytes, BLOCK);
	list_remove(&observer.link);
	rig_destroy(lun->rig);
}

static void any_other_request_is_declined_without_a_trace(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct cache_observer observer = {.request = observe};
	struct request others[] = {read_of(lun, 0, BLOCK), read_of(lun, 0, BLOCK + 1),
				   read_of(lun, 0, 0), read_of(lun, UINT64_MAX, 2)};

	others[0].type = REQUEST_WRITE;
	each_block(lun, REQUEST_WRITE, 0, 1);
	observed = 0;
	list_append(&lun->container->cache->observers, &observer.link);

	struct container_stats before = lun->container->stats;

	for (size_t i = 0; i < ARRAY_SIZE(others); i++)
		assert_false(request_try_hit(&others[i]));
	assert_int_equal(observed, 0);
	assert_memory_equal(&lun->container->stats, &before, sizeof(before));
	list_remove(&observer.link);
	rig_destroy(lun->rig);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_cached_read_is_served_at_once_and_counted),
		cmocka_unit_test(any_other_request_is_declined_without_a_trace),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
