/* The last steps of a move, between its seal and its switch. */
#include <errno.h>

#include "daemon/cache/move.h"
#include "tests/rig/setup.h"

static void seal(struct move *move, int err)
{
	assert_int_equal(err, 0);
	assert_int_equal(move_seal(move), 0);
}

static void finished(struct move *move)
{
}

static void move_until_sealed(struct lun *lun, struct move *move)
{
	struct error error;

	*move = (struct move){.container = lun->container, .copied = seal, .finished = finished};
	assert_int_equal(map_append(&move->target, lun->rig->disks[1].device, 0, MIB), 0);
	assert_int_equal(move_start(move, &error), 0);
	rig_run_for(lun->rig, 5 * NS_PER_S);
}

/* The target has the write, but the cache has read the source's older bytes since. */
static void a_switch_does_not_hide_that_the_source_lost_writes(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEAROUND);
	struct rig *rig = lun->rig;
	struct move move;

	move_until_sealed(lun, &move);
	each_block(lun, REQUEST_WRITE, 0, 1);
	disk_disconnect(&rig->disks[0], SOURCE_DISCONNECTED);
	rig_run_for(rig, NS_PER_S);
	each_block(lun, REQUEST_READ, 0, 1);
	move_finish(&move, true);
	rig_run_for(rig, NS_PER_S);
	assert_ptr_equal(disk_of(lun), &rig->disks[1]);

	int err = flush(lun);

	each_block(lun, REQUEST_READ, 0, 1);
	assert_int_equal(err, -EIO);
	rig_clear_errors(rig);
	assert_int_equal(flush(lun), 0);
	rig_destroy(rig);
}

static void a_flush_that_waits_for_the_target_holds_none_of_the_sources_share(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEBACK);
	struct rig *rig = lun->rig;
	struct move move;
	const struct buffer *staged = &rig->cache->staging.buffers[0];

	move_until_sealed(lun, &move);
	rig->disks[0].holds_writes = rig->disks[1].holds_writes = true;
	each_block(lun, REQUEST_WRITE, 0, 1);

	struct ticket *flushing = rig_submit(lun, REQUEST_FLUSH, 0, 0, 0);

	rig_run_for(rig, 100 * NS_PER_MS);
	assert_non_null(staged->charged_bytes);
	disk_release_writes(&rig->disks[0]);
	rig_run_for(rig, 100 * NS_PER_MS);
	assert_true(staged->references);
	assert_null(staged->charged_bytes);
	disk_release_writes(&rig->disks[1]);
	assert_int_equal(rig_collect(flushing), 0);
	move_finish(&move, true);
	rig_run_for(rig, NS_PER_S);
	rig_destroy(rig);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_switch_does_not_hide_that_the_source_lost_writes),
		cmocka_unit_test(a_flush_that_waits_for_the_target_holds_none_of_the_sources_share),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
