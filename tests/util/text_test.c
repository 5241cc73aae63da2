/* Sizes, times and names, as people type them and as they are shown. */
#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include "util/text.h"
#include "util/units.h"

#include <cmocka.h>

struct example {
	const char *text;
	uint64_t value;
};

static void sizes_are_powers_of_1024(void **state)
{
	static const struct example good[] = {
		{"4096", 4096},	    {"64k", 64 * KIB},	 {"1.5G", 3 * GIB / 2},
		{"2 GiB", 2 * GIB}, {" 2gb ", 2 * GIB},	 {"9007199254740993", 9007199254740993},
		{".5k", 512},	    {"0.1G", 107374182}, {"7.999999999999999999E", INT64_MAX - 1},
	};
	static const char *const bad[] = {"",	 "-1", "1x",	"1e3",
					  "nan", "8E", "4 k b", "99999999999999999999"};
	struct error error;
	uint64_t value;

	for (size_t i = 0; i < ARRAY_SIZE(good); i++) {
		assert_int_equal(parse_size(good[i].text, &value, &error), 0);
		assert_int_equal(value, good[i].value);
	}
	for (size_t i = 0; i < ARRAY_SIZE(bad); i++) {
		assert_int_not_equal(parse_size(bad[i], &value, &error), 0);
		assert_non_null(strstr(error.message, bad[i]));
	}
	assert_string_equal(format_size(3 * GIB / 2).text, "1.5 GiB");
}

static void times_have_units(void **state)
{
	static const struct example good[] = {
		{"200us", 200 * NS_PER_US}, {"8 MS", 8 * NS_PER_MS},  {"0.5s", NS_PER_S / 2},
		{"30", 30 * NS_PER_S},	    {"5min", 300 * NS_PER_S},
	};
	struct error error;
	uint64_t value;

	for (size_t i = 0; i < ARRAY_SIZE(good); i++) {
		assert_int_equal(parse_duration(good[i].text, &value, &error), 0);
		assert_int_equal(value, good[i].value);
	}
	assert_int_not_equal(parse_duration("8 parsecs", &value, &error), 0);
}

static void what_could_steer_a_terminal_is_escaped(void **state)
{
	char out[64];

	assert_string_equal(text_escape(out, sizeof(out), "d\xc3\xa9\x1b[2J\xff\xc2\x9b\n"),
			    "d\xc3\xa9\\x1b[2J\\xff\\xc2\\x9b\\x0a");
	assert_string_equal(text_escape(out, 3, "a\xc3\xa9"), "a");
	assert_true(text_is_printable("d\xc3\xa9 \"x\""));
	assert_false(text_is_printable("a\tb"));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(sizes_are_powers_of_1024),
		cmocka_unit_test(times_have_units),
		cmocka_unit_test(what_could_steer_a_terminal_is_escaped),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
