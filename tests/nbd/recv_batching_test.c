/* When a channel rests, against clients that stay busy through a rest and clients that do not. */
#include <setjmp.h>
#include <stdarg.h>

#include "daemon/nbd/recv_batching.h"

#include <cmocka.h>

#define ARRIVALS 10000

enum client {
	SERIAL,	 /* It has read every reply before it asks again. */
	SHALLOW, /* Busy, but for less than a rest. */
	DEEP,
};

struct tally {
	unsigned looks, rests;
};

static struct tally serve(struct rest *rest, enum client client, uint64_t late_ns)
{
	struct tally tally = {0};

	for (int i = 0; i < ARRIVALS; i++) {
		if (!rest_is_affordable(rest))
			continue;
		tally.looks++;

		bool busy = client == DEEP || (client == SHALLOW && !rest->ends_ns);

		tally.rests += rest_decide(rest, busy, rest->ends_ns + late_ns);
	}
	return tally;
}

static void a_serial_client_never_waits_and_is_seldom_looked_at(void **state)
{
	struct tally tally = serve(&(struct rest){0}, SERIAL, 0);

	assert_int_equal(tally.rests, 0);
	assert_in_range(tally.looks, 1, ARRIVALS / 16);
}

static void rests_follow_the_depth_of_the_client(void **state)
{
	struct rest rest = {0};

	assert_int_equal(serve(&rest, DEEP, 0).rests, ARRIVALS);
	assert_in_range(serve(&rest, SHALLOW, 0).rests, 1, ARRIVALS / 200);
	assert_in_range(serve(&rest, DEEP, 0).rests, ARRIVALS - 300, ARRIVALS);
}

static void a_rest_is_not_blamed_for_a_busy_server(void **state)
{
	assert_int_equal(serve(&(struct rest){0}, SHALLOW, NS_PER_MS).rests, ARRIVALS / 2);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_serial_client_never_waits_and_is_seldom_looked_at),
		cmocka_unit_test(rests_follow_the_depth_of_the_client),
		cmocka_unit_test(a_rest_is_not_blamed_for_a_busy_server),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
