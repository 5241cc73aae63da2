/* The spellings of a Ceph source. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "blkmap/drivers/rbd/source.h"

static struct rbd_source source;
static struct error error;

static int parse(const char *text)
{
	return rbd_source_parse(&(struct device_config){.source = text}, &source, &error);
}

static void a_namespace_and_a_snapshot_are_optional(void **state)
{
	assert_int_equal(parse("rbd:pool/tenant/my disk@monday"), 0);
	assert_string_equal(source.pool, "pool");
	assert_string_equal(source.namespace, "tenant");
	assert_string_equal(source.image, "my disk");
	assert_string_equal(source.snapshot, "monday");

	assert_int_equal(parse("rbd:pool/disk"), 0);
	assert_string_equal(source.namespace, "");
	assert_string_equal(source.image, "disk");
	assert_string_equal(source.snapshot, "");
}

static void options_win_over_the_configuration(void **state)
{
	struct device_config config = {
		.source = "rbd:pool/disk:keyring=/etc/a@b/key:id=client.second",
		.ceph_user = "first",
		.ceph_conf = "/etc/with:colon.conf",
		.ceph_keyring = "/etc/other",
	};

	assert_int_equal(rbd_source_parse(&config, &source, &error), 0);
	assert_string_equal(source.spec, "pool/disk");
	assert_string_equal(source.user, "second");
	assert_string_equal(source.conf, "/etc/with:colon.conf");
	assert_string_equal(source.keyring, "/etc/a@b/key");
}

static void a_malformed_source_is_quoted(void **state)
{
	static const char *const wrong[] = {
		"rbd:",	       "rbd:disk",    "rbd:/disk",   "rbd:pool/",     "rbd:pool//disk",
		"rbd:a/b/c/d", "rbd:a/b@",    "rbd:a/b@c@d", "rbd:a@b/c",     "rbd:a/b@c/d",
		"rbd:a/b:",    "rbd:a/b:id=", "rbd:a/b:id",  "rbd:a/b:key=x",
	};

	for (size_t i = 0; i < ARRAY_SIZE(wrong); i++) {
		assert_int_equal(parse(wrong[i]), -EINVAL);
		assert_non_null(strstr(error.message, wrong[i]));
	}
}

static void a_long_name_is_refused_rather_than_cut(void **state)
{
	char text[2 * RBD_NAME_BYTES];

	snprintf(text, sizeof(text), "rbd:pool/%0*d", RBD_NAME_BYTES - 1, 0);
	assert_int_equal(parse(text), 0);
	snprintf(text, sizeof(text), "rbd:pool/%0*d", RBD_NAME_BYTES, 0);
	assert_int_equal(parse(text), -EINVAL);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_namespace_and_a_snapshot_are_optional),
		cmocka_unit_test(options_win_over_the_configuration),
		cmocka_unit_test(a_malformed_source_is_quoted),
		cmocka_unit_test(a_long_name_is_refused_rather_than_cut),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
