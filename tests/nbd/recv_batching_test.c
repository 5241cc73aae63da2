/* When a channel delays receiving, against clients that stay busy through a delay and clients that
 * do not. */
#include <setjmp.h>
#include <stdarg.h>

#include "daemon/nbd/recv_batching.h"

#include <cmocka.h>

#define ARRIVALS 10000

enum client {
	SERIAL,	 /* It has read every reply before it asks again. */
	SHALLOW, /* Busy, but for less than a delay. */
	DEEP,
};

struct tally {
	unsigned looks, delays;
};

static struct tally serve(struct recv_batching *batching, enum client client, uint64_t late_ns)
{
	struct tally tally = {0};

	for (int i = 0; i < ARRIVALS; i++) {
		if (!batching_is_affordable(batching))
			continue;
		tally.looks++;

		bool busy = client == DEEP || (client == SHALLOW && !batching->ends_ns);

		tally.delays += batching_decide(batching, busy, batching->ends_ns + late_ns);
	}
	return tally;
}

static void a_serial_client_never_waits_and_is_seldom_looked_at(void **state)
{
	struct tally tally = serve(&(struct recv_batching){0}, SERIAL, 0);

	assert_int_equal(tally.delays, 0);
	assert_in_range(tally.looks, 1, ARRIVALS / 16);
}

static void delays_follow_the_depth_of_the_client(void **state)
{
	struct recv_batching batching = {0};

	assert_int_equal(serve(&batching, DEEP, 0).delays, ARRIVALS);
	assert_in_range(serve(&batching, SHALLOW, 0).delays, 1, ARRIVALS / 200);
	assert_in_range(serve(&batching, DEEP, 0).delays, ARRIVALS - 300, ARRIVALS);
}

static void a_delay_is_not_blamed_for_a_busy_server(void **state)
{
	assert_int_equal(serve(&(struct recv_batching){0}, SHALLOW, NS_PER_MS).delays,
			 ARRIVALS / 2);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_serial_client_never_waits_and_is_seldom_looked_at),
		cmocka_unit_test(delays_follow_the_depth_of_the_client),
		cmocka_unit_test(a_delay_is_not_blamed_for_a_busy_server),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
