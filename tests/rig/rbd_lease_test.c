/* The timing of a Ceph image's lease, which takes too long to watch on a real cluster. */
#include "tests/rig/setup.h"

#if __has_include(<rbd/librbd.h>)
#include "blkmap/drivers/rbd/lease.h"

/* Absent with WITH_RBD=no. */
#pragma weak ceph
#pragma weak lease_start
#pragma weak lease_stop

static int no_answer(rbd_image_t image, int *is_owner)
{
	*is_owner = 0;
	return -ETIMEDOUT;
}

static void mark_run(struct task *task)
{
	task->run = NULL;
}

static void nothing_stays_cached_while_the_lock_is_in_doubt(void **state)
{
	if (!lease_start) {
		skip();
		return;
	}

	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct image image = {0};
	struct lease lease = {0};
	struct task stopped = {.run = mark_run};

	ceph.rbd_is_exclusive_lock_owner = no_answer;
	assert_int_equal(lease_start(&lease, &disk_of(lun)->handle, &image), 0);
	each_block(lun, REQUEST_READ, 0, 1);
	rig_run_for(lun->rig, 19 * NS_PER_S);
	assert_int_equal(lun->container->cached_blocks, 1);
	for (int i = 0; i < 30; i++) {
		each_block(lun, REQUEST_READ, 0, 1);
		rig_run_for(lun->rig, 1100 * NS_PER_MS);
		assert_int_equal(lun->container->cached_blocks, 0);
	}
	lease_stop(&lease, &stopped);
	while (stopped.run)
		loop_turn(lun->rig->loop);
	rig_destroy(lun->rig);
}
#else
static void nothing_stays_cached_while_the_lock_is_in_doubt(void **state)
{
	skip();
}
#endif

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(nothing_stays_cached_while_the_lock_is_in_doubt),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
