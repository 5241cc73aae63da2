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

/* The target has the write, but the cache has read the source's older bytes since. */
static void a_switch_does_not_hide_that_the_source_lost_writes(void **state)
{
	struct lun *lun = lun_create(MODE_WRITEAROUND);
	struct rig *rig = lun->rig;
	struct move move = {.container = lun->container, .copied = seal, .finished = finished};
	struct error error;

	assert_int_equal(map_append(&move.target, rig->disks[1].device, 0, MIB), 0);
	assert_int_equal(move_start(&move, &error), 0);
	rig_run_for(rig, 5 * NS_PER_S);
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

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_switch_does_not_hide_that_the_source_lost_writes),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
