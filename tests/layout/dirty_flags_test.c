/* The order in which the dirty flags reach the disk. It stands in for fdatasync(). */
#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <unistd.h>

#include "daemon/layout/dirty_flags.h"

#include <cmocka.h>

static off_t synced_bytes;

int fdatasync(int fildes)
{
	synced_bytes = lseek(fildes, 0, SEEK_END);
	return 0;
}

/* A power cut could otherwise leave a record behind a heading of zeroes, and no server would start.
 */
static void an_inherited_heading_is_synced_before_any_record(void **state)
{
	char path[] = "/tmp/ancr-flags-XXXXXX";
	struct dirty_flags *flags;
	struct state_dir dir;
	struct layout layout;
	struct error error;

	layout_init(&layout);
	assert_non_null(mkdtemp(path));
	assert_int_equal(state_dir_open(&dir, path, false, &error), 0);
	for (int start = 0; start < 2; start++) {
		synced_bytes = 0; /* As if the last server had been killed before its sync. */
		assert_int_equal(dirty_flags_open(&dir, &layout, &flags, &error), 0);
		assert_int_equal(synced_bytes, 512);
		dirty_flags_close(flags);
	}
	assert_int_equal(unlinkat(dir.fd, DIRTY_FLAGS_FILE, 0), 0);
	state_dir_close(&dir);
	assert_int_equal(rmdir(path), 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(an_inherited_heading_is_synced_before_any_record),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
