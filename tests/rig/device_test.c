/* How a device behaves when its source hangs, fails or goes away. */
#include <errno.h>

#include "tests/rig/log.h"
#include "tests/rig/setup.h"
#include "util/engine.h"

static void a_hang_times_out_and_nothing_overtakes_it(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct disk *disk = disk_of(lun);

	logged_errors = 0;
	disk->holds_writes = true;
	assert_int_equal(rig_collect(start(lun, REQUEST_WRITE, 0)), -ETIMEDOUT);
	assert_int_equal(device_state(disk->device), DEVICE_FAILED);
	assert_int_equal(rig_collect(start(lun, REQUEST_WRITE, 0)), -ETIMEDOUT);
	assert_int_equal(rig_collect(start(lun, REQUEST_READ, 0)), -ETIMEDOUT);
	disk_release_writes(disk);
	rig_run_for(lun->rig, NS_PER_S);
	assert_int_equal(device_state(disk->device), DEVICE_OK);
	assert_int_equal(flush(lun), 0);
	assert_int_equal(logged_errors, 1);
	rig_destroy(lun->rig);
}

static void the_first_sync_is_sent_although_a_read_has_failed(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);

	disk_of(lun)->faults.read_error = 1;
	assert_int_not_equal(rig_collect(start(lun, REQUEST_READ, 0)), 0);
	assert_int_equal(flush(lun), 0);
	assert_int_equal(disk_of(lun)->device->stats.flushes, 1);
	rig_destroy(lun->rig);
}

static void a_killed_servers_writes_are_not_taken_for_synced(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct disk *disk = disk_of(lun);

	device_inherit_writes(disk->device);
	disk->holds_writes = true;
	assert_int_equal(rig_collect(start(lun, REQUEST_WRITE, 0)), -ETIMEDOUT);
	assert_int_equal(flush(lun), -ETIMEDOUT);
	disk_disconnect(disk, SOURCE_DISCONNECTED);
	disk_release_writes(disk);
	rig_run_for(lun->rig, 5 * NS_PER_S);
	assert_true(device_latched(disk->device));
	rig_destroy(lun->rig);
}

static void a_bad_sector_is_not_taken_for_a_shrunken_file(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct disk *disk = disk_of(lun);

	each_block(lun, REQUEST_WRITE, 0, 1);
	disk->faults.read_error = 1;
	assert_int_equal(rig_collect(start(lun, REQUEST_READ, 2)), -ENODATA);
	assert_string_equal(device_fault(disk->device), "cannot read at offset 8192: medium error");
	assert_int_equal(flush(lun), 0);
	rig_destroy(lun->rig);
}

static void a_failed_sync_is_latched_until_it_is_cleared(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);

	each_block(lun, REQUEST_WRITE, 0, 1);
	disk_of(lun)->faults.sync_error = 1;
	assert_int_equal(flush(lun), -EIO);
	disk_of(lun)->faults.sync_error = 0;
	assert_int_equal(flush(lun), -EIO);
	rig_clear_errors(lun->rig);
	assert_int_equal(flush(lun), 0);
	rig_destroy(lun->rig);
}

static void a_short_absence_is_only_a_delay(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct disk *disk = disk_of(lun);

	each_block(lun, REQUEST_WRITE, 0, 1);
	assert_int_equal(flush(lun), 0);
	disk->absent = true;
	disk_disconnect(disk, SOURCE_DISCONNECTED);

	struct ticket *writing = start(lun, REQUEST_WRITE, 1);

	rig_run_for(lun->rig, DISK_TIMEOUT_NS / 4);
	assert_int_equal(device_state(disk->device), DEVICE_RECONNECTING);
	disk->absent = false;
	assert_int_equal(rig_collect(writing), 0);
	assert_int_equal(flush(lun), 0);
	rig_destroy(lun->rig);
}

static void a_long_absence_gives_errors_and_unsynced_writes_latch(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct disk *disk = disk_of(lun);

	each_block(lun, REQUEST_WRITE, 0, 1);
	disk->absent = true;
	disk_disconnect(disk, SOURCE_DISCONNECTED);
	assert_int_equal(rig_collect(start(lun, REQUEST_READ, 5)), -EIO);
	disk->absent = false;
	rig_run_for(lun->rig, 5 * NS_PER_S);
	assert_int_equal(lun->container->cached_blocks, 0);
	each_block(lun, REQUEST_READ, 5, 1);
	assert_int_equal(flush(lun), -EIO);
	rig_destroy(lun->rig);
}

static void a_device_is_synced_only_after_it_has_been_written(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);

	for (int i = 0; i < 3; i++)
		assert_int_equal(flush(lun), 0);
	assert_int_equal(disk_of(lun)->device->stats.flushes, 1);
	each_block(lun, REQUEST_TRIM, 0, 1);
	assert_int_equal(flush(lun), 0);
	assert_int_equal(disk_of(lun)->device->stats.flushes, 2);
	rig_destroy(lun->rig);
}

static void note_synced(struct map_io *io, int err)
{
	assert_int_equal(err, 0);
	io->done = NULL;
}

/* Zeroing skips the holes that it left, and a power cut would bring the old data back. */
static void what_a_failed_zero_did_is_synced_before_its_space_is_handed_out(void **state)
{
	static const enum io_purpose purposes[] = {IO_FOR_ZEROING, IO_FOR_MOVE};
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct disk *disk = disk_of(lun);

	assert_int_equal(flush(lun), 0);
	disk->faults.write_error = 1;
	for (size_t i = 0; i < ARRAY_SIZE(purposes); i++) {
		struct map_io sync = {.io = {.op = IO_SYNC, .origin.purpose = purposes[i]},
				      .done = note_synced};

		assert_int_equal(rig_do(lun, REQUEST_ZERO, 0, MIB, 0), -ENOSPC);
		assert_true(media_has_pending(&disk->media, 0, MIB));
		map_submit(&lun->container->map, &sync);
		rig_run_for(lun->rig, NS_PER_S);
		assert_null(sync.done);
		assert_false(media_has_pending(&disk->media, 0, MIB));
	}
	rig_destroy(lun->rig);
}

/* That fails a grow or a move which is under way, but no client's flush. */
static void a_reconnect_before_that_sync_counts_as_a_loss(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct disk *disk = disk_of(lun);

	disk->faults.write_error = 1;
	assert_int_equal(rig_do(lun, REQUEST_ZERO, 0, MIB, 0), -ENOSPC);
	disk_disconnect(disk, SOURCE_DISCONNECTED);
	rig_run_for(lun->rig, NS_PER_S);
	assert_int_equal(disk->device->losses, 1);
	assert_int_equal(flush(lun), 0);
	rig_destroy(lun->rig);
}

static void that_sync_is_not_shared_with_clients_flushes(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct disk *disk = disk_of(lun);
	struct map_io syncs[3];
	struct map map = {0};

	map_append(&map, disk->device, 0, MIB);
	map_append(&map, lun->rig->disks[1].device, 0, MIB);
	assert_int_equal(flush(lun), 0);
	disk->faults.write_error = 1;
	assert_int_equal(rig_do(lun, REQUEST_ZERO, 0, MIB, 0), -ENOSPC);
	for (size_t i = 0; i < ARRAY_SIZE(syncs); i++) {
		syncs[i] = (struct map_io){.io.op = IO_SYNC, .done = note_synced};
		syncs[i].io.origin.purpose = i == 1 ? IO_FOR_MOVE : IO_FOR_CLIENT;
		map_submit(&map, &syncs[i]);
	}
	rig_run_for(lun->rig, NS_PER_S);
	assert_false(media_has_pending(&disk->media, 0, MIB));
	map_clear(&map);
	rig_destroy(lun->rig);
}

/* Zeroes the first block of a disk again and again, until it is told to end. */
struct writer {
	struct device_io io;
	struct device *device;
	bool ending;
};

static void write_again(struct device_io *io, int err)
{
	struct writer *writer = container_of(io, struct writer, io);

	*io = (struct device_io){.io = {.op = IO_ZERO, .length_bytes = BLOCK}, .done = write_again};
	if (!writer->ending)
		device_submit(writer->device, io);
}

static void under_writes_a_sync_reaches_each_device_once_and_all_at_once(void **state)
{
	struct rig *rig = lun_create(MODE_WRITETHROUGH)->rig;
	struct writer writers[] = {{.device = rig->disks[0].device},
				   {.device = rig->disks[1].device}};

	for (size_t i = 0; i < ARRAY_SIZE(writers); i++)
		write_again(&writers[i].io, 0);
	for (unsigned devices = 1; devices <= ARRAY_SIZE(writers); devices++) {
		struct map_io sync = {.io.op = IO_SYNC, .done = note_synced};
		struct map map = {0};

		for (unsigned i = 0; i < 16; i++)
			map_append(&map, writers[i % devices].device, 2 * BLOCK * i, BLOCK);
		rig_run_for(rig, 100 * NS_PER_MS);
		map_submit(&map, &sync);
		for (unsigned i = 0; i < devices; i++)
			assert_int_equal(device_depth(writers[i].device), 2);
		rig_run_for(rig, NS_PER_S);
		assert_null(sync.done);
		for (unsigned i = 0; i < devices; i++) {
			assert_int_equal(writers[i].device->stats.flushes, 1);
			writers[i].device->stats.flushes = 0;
		}
		map_clear(&map);
	}
	writers[0].ending = writers[1].ending = true;
	rig_run_for(rig, NS_PER_S);
	rig_destroy(rig);
}

/* As if the process were stopped: time passes, and the loop takes no turn. */
static void freeze(struct loop *loop, uint64_t ns)
{
	loop->engine->ops->wait(loop->engine, ns);
}

static void our_own_pause_uses_up_neither_timeout_nor_patience(void **state)
{
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct disk *disk = disk_of(lun);

	disk->holds_writes = true;

	struct ticket *ticket = start(lun, REQUEST_WRITE, 0);

	rig_run_for(lun->rig, DISK_TIMEOUT_NS / 2);
	freeze(lun->rig->loop, 100 * DISK_TIMEOUT_NS);
	rig_run_for(lun->rig, DISK_TIMEOUT_NS / 4);
	disk_release_writes(disk);
	assert_int_equal(rig_collect(ticket), 0);
	assert_int_equal(flush(lun), 0);

	disk_disconnect(disk, SOURCE_DISCONNECTED);
	ticket = start(lun, REQUEST_READ, 5);
	freeze(lun->rig->loop, 100 * DISK_TIMEOUT_NS);
	assert_int_equal(rig_collect(ticket), 0);
	rig_destroy(lun->rig);
}

static void each_short_absence_is_waited_out(void **state)
{
	struct lun *lun = lun_create(MODE_PASSTHROUGH);

	for (int i = 0; i < 200; i++) {
		disk_disconnect(disk_of(lun), SOURCE_DISCONNECTED);
		each_block(lun, REQUEST_READ, 0, 1);
	}
	rig_destroy(lun->rig);
}

static void a_source_that_hangs_up_on_everything_gives_errors(void **state)
{
	struct lun *lun = lun_create(MODE_PASSTHROUGH);

	disk_of(lun)->faults.disconnect = 1;
	assert_int_equal(rig_collect(start(lun, REQUEST_READ, 0)), -EIO);
	assert_int_equal(rig_collect(start(lun, REQUEST_WRITE, 0)), -EIO);
	assert_int_not_equal(device_state(disk_of(lun)->device), DEVICE_OK);
	disk_of(lun)->faults.disconnect = 0;
	rig_run_for(lun->rig, 3 * NS_PER_S);
	each_block(lun, REQUEST_WRITE, 0, 1);
	each_block(lun, REQUEST_READ, 0, 1);
	assert_int_equal(device_state(disk_of(lun)->device), DEVICE_OK);
	rig_destroy(lun->rig);
}

static void a_command_that_slowly_ends_every_connection_fails_in_the_end(void **state)
{
	struct lun *lun = lun_create(MODE_PASSTHROUGH);
	struct disk *disk = disk_of(lun);

	disk->device->config.timeout_ns = 30 * NS_PER_S;
	disk->holds_writes = true;

	struct ticket *ticket = start(lun, REQUEST_WRITE, 0);

	for (int i = 0; i < 2; i++) {
		disk->holds_writes = true;
		rig_run_for(lun->rig, 6 * NS_PER_S);
		disk_disconnect(disk, SOURCE_DISCONNECTED);
		disk_release_writes(disk);
	}
	assert_int_equal(rig_collect(ticket), -EIO);
	rig_destroy(lun->rig);
}

static void a_read_goes_ahead_of_the_cleaners_writes(void **state)
{
	struct lun *first = lun_create(MODE_WRITEBACK);
	struct rig *rig = first->rig;

	disk_stop(&rig->disks[1]);
	rig->disks[1].emulation = emulation_find("HDD");
	disk_start(&rig->disks[1], rig->loop, 1);

	struct lun *lun = lun_add(rig, 1, MODE_WRITEBACK);

	for (uint64_t i = 0; i < 20; i++)
		each_block(lun, REQUEST_WRITE, 2 * i, 1);

	struct ticket *flushing = start(lun, REQUEST_FLUSH, 0);

	rig_run_for(rig, 1);
	each_block(lun, REQUEST_READ, 200, 1);
	assert_in_range(lun->container->dirty_blocks, 18, 20); /* The disk had two. */
	assert_int_equal(rig_collect(flushing), 0);
	rig_destroy(rig);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_hang_times_out_and_nothing_overtakes_it),
		cmocka_unit_test(the_first_sync_is_sent_although_a_read_has_failed),
		cmocka_unit_test(a_killed_servers_writes_are_not_taken_for_synced),
		cmocka_unit_test(a_bad_sector_is_not_taken_for_a_shrunken_file),
		cmocka_unit_test(a_failed_sync_is_latched_until_it_is_cleared),
		cmocka_unit_test(a_short_absence_is_only_a_delay),
		cmocka_unit_test(a_long_absence_gives_errors_and_unsynced_writes_latch),
		cmocka_unit_test(a_device_is_synced_only_after_it_has_been_written),
		cmocka_unit_test(what_a_failed_zero_did_is_synced_before_its_space_is_handed_out),
		cmocka_unit_test(a_reconnect_before_that_sync_counts_as_a_loss),
		cmocka_unit_test(that_sync_is_not_shared_with_clients_flushes),
		cmocka_unit_test(under_writes_a_sync_reaches_each_device_once_and_all_at_once),
		cmocka_unit_test(our_own_pause_uses_up_neither_timeout_nor_patience),
		cmocka_unit_test(each_short_absence_is_waited_out),
		cmocka_unit_test(a_source_that_hangs_up_on_everything_gives_errors),
		cmocka_unit_test(a_command_that_slowly_ends_every_connection_fails_in_the_end),
		cmocka_unit_test(a_read_goes_ahead_of_the_cleaners_writes),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
