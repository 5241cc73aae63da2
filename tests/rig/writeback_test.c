/* The promises of write-back, each in the order of events that would break it. */
#include <errno.h>

#include "daemon/cache/move.h"
#include "tests/rig/setup.h"

static void a_flush_waits_for_a_write_that_the_cleaner_has_begun(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);

	each_block(lun, REQUEST_WRITE, 7, 1);
	disk_of(lun)->holds_writes = true;
	cache_set_dirty_limits(lun->rig->cache, 0, 0);
	rig_run_for(lun->rig, NS_PER_MS);

	struct ticket *flushing = start(lun, REQUEST_FLUSH, 0);

	rig_run_for(lun->rig, 100 * NS_PER_MS);
	assert_false(flushing->done);
	disk_release_writes(disk_of(lun));
	assert_int_equal(rig_collect(flushing), 0);
	rig_destroy(lun->rig);
}

static void a_block_written_while_it_is_cleaned_stays_dirty(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);

	each_block(lun, REQUEST_WRITE, 7, 1);
	disk_of(lun)->holds_writes = true;

	struct ticket *flushing = start(lun, REQUEST_FLUSH, 0);

	rig_run_for(lun->rig, NS_PER_MS);
	each_block(lun, REQUEST_WRITE, 7, 1);
	disk_release_writes(disk_of(lun));
	assert_int_equal(rig_collect(flushing), 0);
	assert_int_equal(lun->container->dirty_blocks, 1);
	assert_int_equal(flush(lun), 0);
	rig_destroy(lun->rig);
}

static void neighbours_are_cleaned_in_one_write(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);

	for (uint64_t i = 0; i < 16; i++)
		each_block(lun, REQUEST_WRITE, i * 5 % 16, 1);
	assert_int_equal(flush(lun), 0);
	assert_int_equal(disk_of(lun)->device->stats.writes, 1);
	rig_destroy(lun->rig);
}

static void dirty_blocks_are_written_and_synced_at_their_age(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);

	each_block(lun, REQUEST_WRITE, 3, 1);
	rig_run_for(lun->rig, 29 * NS_PER_S);
	assert_int_equal(lun->container->dirty_blocks, 1);
	assert_in_range(container_oldest_dirty_ns(lun->container), 29 * NS_PER_S, 30 * NS_PER_S);
	rig_run_for(lun->rig, 2 * NS_PER_S);
	assert_int_equal(lun->container->dirty_blocks, 0);
	assert_int_not_equal(disk_of(lun)->media.durable[3 * BLOCK], 0);
	rig_destroy(lun->rig);
}

static void writers_wait_at_the_dirty_limit(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);

	disk_of(lun)->holds_writes = true;
	each_block(lun, REQUEST_WRITE, 0, CACHE_BLOCKS / 2);

	struct ticket *writing = start(lun, REQUEST_WRITE, 100);

	rig_run_for(lun->rig, 100 * NS_PER_MS);
	assert_false(writing->done);
	assert_int_equal(lun->container->dirty_blocks, CACHE_BLOCKS / 2);
	disk_release_writes(disk_of(lun));
	assert_int_equal(rig_collect(writing), 0);
	rig_destroy(lun->rig);
}

static void rewriting_a_dirty_block_starves_no_waiting_writer(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);

	each_block(lun, REQUEST_WRITE, 200, 1);

	struct ticket *large = rig_submit(lun, REQUEST_WRITE, 0, CACHE_BLOCKS / 2 * BLOCK, 0);

	for (int i = 0; i < 20 && !large->done; i++) {
		disk_of(lun)->holds_writes = true;
		rig_run_for(lun->rig, 20 * NS_PER_MS);

		struct ticket *rewrite = start(lun, REQUEST_WRITE, 200);

		disk_release_writes(disk_of(lun));
		assert_int_equal(rig_collect(rewrite), 0);
	}
	assert_true(large->done);
	assert_int_equal(rig_collect(large), 0);
	rig_destroy(lun->rig);
}

static void a_sweep_that_ends_during_a_sync_gets_its_own(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);
	struct disk *disk = disk_of(lun);

	cache_set_dirty_limits(lun->rig->cache, 0, 0);
	for (uint64_t block = 0; block < 100; block += 2) {
		each_block(lun, REQUEST_WRITE, block, 2);
		rig_run_for(lun->rig, NS_PER_S);
		assert_memory_equal(disk->media.durable, disk->media.live, 100 * BLOCK);
	}
	rig_destroy(lun->rig);
}

static void a_hung_container_forces_no_other_to_clean(void **state)
{
	struct lun *hung = lun_create(MODE_WRITEBACK);
	struct lun *other = lun_add(hung->rig, 1, MODE_WRITEBACK);

	disk_of(hung)->holds_writes = true;
	each_block(hung, REQUEST_WRITE, 0, CACHE_BLOCKS / 2 * 4 / 5);
	each_block(other, REQUEST_WRITE, 0, 3);
	rig_run_for(hung->rig, 100 * NS_PER_MS);
	assert_int_equal(other->container->dirty_blocks, 3);
	each_block(other, REQUEST_WRITE, 3, 1);
	rig_run_for(hung->rig, 100 * NS_PER_MS);
	assert_int_equal(other->container->dirty_blocks, 0);
	disk_release_writes(disk_of(hung));
	rig_destroy(hung->rig);
}

static void a_hung_container_leaves_dirty_room_for_another(void **state)
{
	struct lun *hung = lun_create(MODE_WRITEBACK);
	struct lun *other = lun_add(hung->rig, 1, MODE_WRITEBACK);
	struct ticket *writes[CACHE_BLOCKS / 2];

	disk_of(hung)->holds_writes = true;
	for (uint64_t i = 0; i < ARRAY_SIZE(writes); i++)
		writes[i] = start(hung, REQUEST_WRITE, i);
	disk_of(other)->holds_writes = true;
	each_block(other, REQUEST_WRITE, 0, 2);
	disk_release_writes(disk_of(other));
	disk_release_writes(disk_of(hung));
	for (uint64_t i = 0; i < ARRAY_SIZE(writes); i++)
		assert_int_equal(rig_collect(writes[i]), 0);
	rig_destroy(hung->rig);
}

static struct rig *large_rig(const struct emulation *emulation)
{
	struct rig *rig = rig_create(1);

	for (int i = 0; i < RIG_DISKS; i++) {
		rig->disks[i].size_bytes = 17 * MIB;
		rig->disks[i].emulation = emulation;
	}
	rig_start(rig, (struct cache_config){.size_bytes = 64 * MIB,
					     .block_bytes = BLOCK,
					     .policy = policy_type_find("lru"),
					     .dirty_age_ns = 30 * NS_PER_S});
	return rig;
}

static void a_failed_container_that_has_all_the_dirty_room_stops_no_other(void **state)
{
	struct lun *failed = lun_create(MODE_WRITEBACK);

	disk_of(failed)->faults.write_error = 1;
	each_block(failed, REQUEST_WRITE, 0, CACHE_BLOCKS / 2);

	struct lun *other = lun_add(failed->rig, 1, MODE_WRITEBACK);

	each_block(other, REQUEST_WRITE, 0, 2 * CACHE_BLOCKS);
	assert_int_equal(flush(other), 0);
	assert_int_equal(failed->container->dirty_blocks, CACHE_BLOCKS / 2);
	rig_destroy(failed->rig);
}

static void writes_are_deferred_while_a_full_cache_changes_its_policy(void **state)
{
	struct rig *rig = rig_create(1);
	struct error error;

	rig->disks[0].size_bytes = 17 * MIB;
	rig_start(rig, (struct cache_config){.size_bytes = 16 * MIB,
					     .block_bytes = BLOCK,
					     .policy = policy_type_find("lru"),
					     .dirty_age_ns = 30 * NS_PER_S});

	struct lun *lun = lun_add(rig, 0, MODE_WRITEBACK);
	struct policy *policy = rig->cache->policy;

	assert_int_equal(rig_do(lun, REQUEST_WRITE, 0, MIB, 0), 0);
	assert_int_equal(rig_do(lun, REQUEST_PREFETCH, MIB, 15 * MIB, 0), 0);
	assert_int_equal(policy_used_blocks(policy), 16 * MIB / BLOCK);

	assert_int_equal(cache_set_policy(rig->cache, policy_type_find("ancr"), &error), 0);
	assert_int_equal(rig_do(lun, REQUEST_WRITE, 16 * MIB, MIB, 0), 0);
	assert_false(policy_settle(policy, 0));
	assert_int_equal(lun->container->dirty_blocks, 2 * MIB / BLOCK);
	cache_check(rig->cache);

	rig_run_for(rig, NS_PER_MS);
	assert_true(policy_settle(policy, 0));
	assert_int_equal(rig_do(lun, REQUEST_READ, 0, 17 * MIB, 0), 0);
	assert_int_equal(flush(lun), 0);
	rig_destroy(rig);
}

static struct lun *dirty_lun(struct rig *rig, uint64_t offset_bytes, uint64_t size_bytes)
{
	struct container_settings settings = CONTAINER_DEFAULTS;
	struct map map = {0};

	settings.mode = MODE_WRITEBACK;
	assert_int_equal(map_append(&map, rig->disks[0].device, offset_bytes, size_bytes), 0);

	struct lun *lun = rig_add_lun(rig, &map, &settings);

	assert_int_equal(rig_do(lun, REQUEST_WRITE, 0, size_bytes, 0), 0);
	return lun;
}

static void a_flush_does_not_wait_for_a_neighbours_sweep(void **state)
{
	struct rig *rig = large_rig(emulation_find("hdd"));
	struct lun *busy = dirty_lun(rig, 0, 16 * MIB), *quiet = dirty_lun(rig, 16 * MIB, MIB);
	struct ticket *flushing = start(busy, REQUEST_FLUSH, 0);

	assert_int_equal(flush(quiet), 0);
	assert_in_range(busy->container->dirty_blocks, 8 * MIB / BLOCK, 16 * MIB / BLOCK);
	assert_int_equal(rig_collect(flushing), 0);
	rig_destroy(rig);
}

static void flushes_time_out_however_much_a_hung_disk_holds(void **state)
{
	struct rig *rig = large_rig(NULL);
	struct lun *first = dirty_lun(rig, 0, 16 * MIB), *second = dirty_lun(rig, 16 * MIB, MIB);

	/* A sweep that goes well earns the next one many writes at once. */
	assert_int_equal(flush(first), 0);
	assert_int_equal(rig_do(first, REQUEST_WRITE, 0, 16 * MIB, 0), 0);
	disk_of(first)->holds_writes = true;
	assert_int_equal(flush(first), -ETIMEDOUT);
	assert_int_equal(flush(second), -ETIMEDOUT);
	disk_release_writes(disk_of(first));
	rig_run_for(rig, NS_PER_S);
	assert_int_equal(flush(first), 0);
	assert_int_equal(flush(second), 0);
	rig_destroy(rig);
}

static void move_failed(struct move *move, int err)
{
	assert_int_equal(err, -ETIMEDOUT);
	move_finish(move, false);
}

static void move_finished(struct move *move)
{
}

static void a_move_to_a_hung_disk_leaves_buffers_for_other_cleaners(void **state)
{
	struct rig *rig = large_rig(NULL);
	struct lun *moving = dirty_lun(rig, 0, 16 * MIB), *other = dirty_lun(rig, 16 * MIB, MIB);
	struct move move = {
		.container = moving->container, .copied = move_failed, .finished = move_finished};
	struct error error;

	/* Zeroes would need no write to the target. */
	assert_int_equal(rig_do(moving, REQUEST_WRITE, 16 * MIB - 4 * KIB, 4 * KIB, REQUEST_FUA),
			 0);
	assert_int_equal(map_append(&move.target, rig->disks[1].device, 0, 16 * MIB), 0);
	assert_int_equal(move_start(&move, &error), 0);
	while (move.copied_bytes < 15 * MIB)
		loop_turn(rig->loop);
	rig->disks[1].holds_writes = true;

	struct ticket *flushes[12];

	/* Each has the cleaner look for more to do. */
	for (size_t i = 0; i < ARRAY_SIZE(flushes); i++) {
		flushes[i] = start(moving, REQUEST_FLUSH, 0);
		rig_run_for(rig, DISK_TIMEOUT_NS / 50);
	}
	assert_in_range(rig->cache->staging.used_bytes, 0, STAGING_BYTES * 2 / 3);
	assert_int_equal(flush(other), 0);
	assert_int_equal(device_state(rig->disks[1].device), DEVICE_OK);
	for (size_t i = 0; i < ARRAY_SIZE(flushes); i++)
		assert_int_equal(rig_collect(flushes[i]), 0);
	assert_null(moving->container->move);
	disk_release_writes(&rig->disks[1]);
	rig_destroy(rig);
}

/* Each count of failed writes leaves the cleaner in another state when its next sweep begins. */
static void a_flush_behind_a_failing_sweep_fails_too(void **state)
{
	for (uint64_t runs = 1; runs <= 80; runs++) {
		struct lun *lun = lun_add(large_rig(NULL), 0, MODE_WRITEBACK);

		for (uint64_t i = 0; i < runs; i++)
			each_block(lun, REQUEST_WRITE, 2 * i, 1);
		disk_of(lun)->faults.write_error = 1;

		struct ticket *first = start(lun, REQUEST_FLUSH, 0);

		rig_run_for(lun->rig, 1);
		each_block(lun, REQUEST_WRITE, 200, 1);
		assert_int_equal(flush(lun), -ENOSPC);
		assert_int_equal(rig_collect(first), -ENOSPC);
		rig_destroy(lun->rig);
	}
}

static void flushes_fail_until_the_data_is_safe_and_then_succeed(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);

	each_block(lun, REQUEST_WRITE, 0, 4);
	disk_of(lun)->faults.write_error = 1;
	assert_int_equal(flush(lun), -ENOSPC);
	rig_run_for(lun->rig, 20 * NS_PER_S);
	assert_int_equal(flush(lun), -ENOSPC);
	each_block(lun, REQUEST_READ, 0, 4);
	disk_of(lun)->faults.write_error = 0;
	assert_int_equal(flush(lun), 0);
	assert_int_equal(device_state(disk_of(lun)->device), DEVICE_OK);
	rig_destroy(lun->rig);
}

static void a_small_write_to_an_uncached_block_is_deferred_too(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);

	assert_int_equal(rig_do(lun, REQUEST_WRITE, 0, 2 * BLOCK, REQUEST_FUA), 0);
	assert_int_equal(rig_do(lun, REQUEST_DROP, 0, MIB, 0), 0);
	assert_int_equal(rig_do(lun, REQUEST_WRITE, BLOCK - 10, 20, 0), 0);
	assert_int_equal(lun->container->dirty_blocks, 2);
	assert_int_equal(disk_of(lun)->device->stats.reads, 1);
	each_block(lun, REQUEST_READ, 0, 2);
	rig_destroy(lun->rig);
}

static void small_writes_at_the_dirty_limit_read_their_blocks_once_at_most(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);
	struct ticket *writes[40];

	cache_set_dirty_limits(lun->rig->cache, 2 * BLOCK, NS_PER_S);
	each_block(lun, REQUEST_WRITE, 100, 2);
	for (uint64_t i = 0; i < ARRAY_SIZE(writes); i++)
		writes[i] = rig_submit(lun, REQUEST_WRITE, 2 * i * BLOCK, 512, 0);
	for (uint64_t i = 0; i < ARRAY_SIZE(writes); i++)
		assert_int_equal(rig_collect(writes[i]), 0);
	assert_in_range(disk_of(lun)->device->stats.reads, 0, ARRAY_SIZE(writes));
	rig_destroy(lun->rig);
}

static void dirty_blocks_never_overwrite_another_hosts_data(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);
	struct disk *disk = disk_of(lun);

	each_block(lun, REQUEST_WRITE, 0, 4);
	disk_disconnect(disk, SOURCE_TAKEN);
	assert_int_equal(flush(lun), -EIO);
	rig_run_for(lun->rig, 60 * NS_PER_S);
	assert_int_equal(device_state(disk->device), DEVICE_FAILED);
	assert_true(device_taken(disk->device));
	rig_clear_errors(lun->rig);
	assert_false(device_taken(disk->device));
	rig_run_for(lun->rig, 60 * NS_PER_S);
	assert_int_equal(flush(lun), 0);
	assert_int_equal(lun->container->dirty_blocks, 0);
	assert_int_equal(disk->device->stats.writes, 0);
	rig_destroy(lun->rig);
}

static void no_write_is_deferred_until_a_taken_disk_is_ours_again(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);
	struct disk *disk = disk_of(lun);

	disk->absent = true;
	disk_disconnect(disk, SOURCE_TAKEN);
	assert_int_equal(rig_collect(start(lun, REQUEST_WRITE, 1)), -EIO);
	rig_clear_errors(lun->rig);
	rig_run_for(lun->rig, NS_PER_S);
	assert_int_equal(rig_collect(start(lun, REQUEST_WRITE, 1)), -EIO);
	assert_int_equal(lun->container->dirty_blocks, 0);

	disk->absent = false;
	rig_run_for(lun->rig, 5 * NS_PER_S);
	assert_int_equal(rig_collect(start(lun, REQUEST_WRITE, 1)), 0);
	assert_int_equal(lun->container->dirty_blocks, 1);
	rig_destroy(lun->rig);
}

static struct lun *add_block_of_each(struct rig *rig, struct disk *first, struct disk *second)
{
	struct container_settings settings = CONTAINER_DEFAULTS;
	struct map map = {0};

	settings.mode = MODE_WRITEBACK;
	assert_int_equal(map_append(&map, first->device, 0, BLOCK), 0);
	assert_int_equal(map_append(&map, second->device, 0, BLOCK), 0);
	return rig_add_lun(rig, &map, &settings);
}

/* The cleaner waits for its lock ahead of the discard, and gets it only once the disk is back. */
static void a_discarded_block_is_not_written_after_clear_error(void **state)
{
	struct rig *rig = lun_create(MODE_WRITETHROUGH)->rig;
	struct disk *slow = &rig->disks[1], *taken = &rig->disks[2];
	struct lun *lun = add_block_of_each(rig, slow, taken);

	each_block(lun, REQUEST_WRITE, 1, 1);
	slow->holds_writes = true;

	/* It ends inside the dirty block, which so stays dirty. */
	struct ticket *holder = rig_submit(lun, REQUEST_WRITE, 0, BLOCK + 512, REQUEST_FUA);
	struct ticket *flushing = rig_submit(lun, REQUEST_FLUSH, 0, 0, 0);

	rig_run_for(rig, DISK_TIMEOUT_NS / 8);
	disk_disconnect(taken, SOURCE_TAKEN);
	rig_run_for(rig, DISK_TIMEOUT_NS / 8);
	rig_clear_errors(rig);
	rig_run_for(rig, DISK_TIMEOUT_NS / 4);
	disk_release_writes(slow);
	assert_int_equal(rig_collect(holder), 0);
	rig_collect(flushing);
	assert_int_equal(taken->device->stats.write_bytes, 512);
	rig_destroy(rig);
}

/* The same for a write. */
static void a_write_acknowledged_after_clear_error_is_not_discarded(void **state)
{
	struct rig *rig = lun_create(MODE_WRITETHROUGH)->rig;
	struct disk *slow = &rig->disks[1], *taken = &rig->disks[2];
	struct lun *lun = add_block_of_each(rig, slow, taken);

	slow->holds_writes = true;

	struct ticket *holder = rig_submit(lun, REQUEST_WRITE, 0, BLOCK, REQUEST_FUA);
	struct ticket *waiter = rig_submit(lun, REQUEST_WRITE, 0, 2 * BLOCK, 0);

	disk_disconnect(taken, SOURCE_TAKEN);
	rig_run_for(rig, DISK_TIMEOUT_NS / 4);
	rig_clear_errors(rig);
	rig_run_for(rig, DISK_TIMEOUT_NS / 4);
	disk_release_writes(slow);
	assert_int_equal(rig_collect(holder), 0);
	assert_int_equal(rig_collect(waiter), 0);
	assert_int_equal(flush(lun), 0);
	each_block(lun, REQUEST_READ, 0, 2);
	rig_destroy(rig);
}

static void no_change_overtakes_a_write_that_waits_at_the_dirty_limit(void **state)
{
	static const enum request_type types[] = {REQUEST_WRITE, REQUEST_ZERO};

	for (size_t i = 0; i < ARRAY_SIZE(types); i++) {
		struct lun *lun = lun_create(MODE_WRITEBACK);

		disk_of(lun)->holds_writes = true;
		each_block(lun, REQUEST_WRITE, 0, CACHE_BLOCKS / 2);

		struct ticket *earlier = start(lun, REQUEST_WRITE, 100);
		struct ticket *later = rig_submit(lun, types[i], 100 * BLOCK, BLOCK, REQUEST_FUA);

		rig_run_for(lun->rig, 100 * NS_PER_MS);
		disk_release_writes(disk_of(lun));
		assert_int_equal(rig_collect(earlier), 0);
		assert_int_equal(rig_collect(later), 0);
		each_block(lun, REQUEST_READ, 100, 1);
		rig_destroy(lun->rig);
	}
}

static void invalidating_an_empty_container_ends_although_a_block_is_dirtied_at_once(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);

	container_invalidate(lun->container);
	each_block(lun, REQUEST_WRITE, 1, 1);
	assert_false(invalidation_running(&lun->container->invalidation));
	assert_int_equal(flush(lun), 0);
	rig_destroy(lun->rig);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_flush_waits_for_a_write_that_the_cleaner_has_begun),
		cmocka_unit_test(a_block_written_while_it_is_cleaned_stays_dirty),
		cmocka_unit_test(neighbours_are_cleaned_in_one_write),
		cmocka_unit_test(dirty_blocks_are_written_and_synced_at_their_age),
		cmocka_unit_test(writers_wait_at_the_dirty_limit),
		cmocka_unit_test(a_discarded_block_is_not_written_after_clear_error),
		cmocka_unit_test(a_write_acknowledged_after_clear_error_is_not_discarded),
		cmocka_unit_test(no_change_overtakes_a_write_that_waits_at_the_dirty_limit),
		cmocka_unit_test(rewriting_a_dirty_block_starves_no_waiting_writer),
		cmocka_unit_test(a_sweep_that_ends_during_a_sync_gets_its_own),
		cmocka_unit_test(a_hung_container_forces_no_other_to_clean),
		cmocka_unit_test(a_hung_container_leaves_dirty_room_for_another),
		cmocka_unit_test(a_failed_container_that_has_all_the_dirty_room_stops_no_other),
		cmocka_unit_test(writes_are_deferred_while_a_full_cache_changes_its_policy),
		cmocka_unit_test(a_flush_does_not_wait_for_a_neighbours_sweep),
		cmocka_unit_test(flushes_time_out_however_much_a_hung_disk_holds),
		cmocka_unit_test(a_move_to_a_hung_disk_leaves_buffers_for_other_cleaners),
		cmocka_unit_test(a_flush_behind_a_failing_sweep_fails_too),
		cmocka_unit_test(flushes_fail_until_the_data_is_safe_and_then_succeed),
		cmocka_unit_test(a_small_write_to_an_uncached_block_is_deferred_too),
		cmocka_unit_test(small_writes_at_the_dirty_limit_read_their_blocks_once_at_most),
		cmocka_unit_test(dirty_blocks_never_overwrite_another_hosts_data),
		cmocka_unit_test(no_write_is_deferred_until_a_taken_disk_is_ours_again),
		cmocka_unit_test(
			invalidating_an_empty_container_ends_although_a_block_is_dirtied_at_once),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
