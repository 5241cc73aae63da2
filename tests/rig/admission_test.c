/* Limits and the loop's share, with greedy clients of cached blocks and a virtual clock. */
#include "daemon/export/clients.h"
#include "tests/rig/setup.h"

#define MAX_READERS 24
#define LARGE (32 * BLOCK)

/* Asks for one read after another, as a connection with a deep queue does. */
struct reader {
	struct export_client served;
	struct task retry;
	struct session_request request;
	uint64_t length_bytes;
	bool copies_hits;
	uint64_t depth; /* After so many reads it waits to be run again. */
	uint64_t reads;
};

struct bench {
	struct rig *rig;
	struct exports *exports;
	struct lun *luns[2];
	struct export *export[2];
	struct reader readers[MAX_READERS];
	unsigned count;
};

static bool is_alive(struct export_client *served, uint64_t *mark)
{
	return true;
}

static bool read_once(struct reader *reader)
{
	static uint8_t data[LARGE];
	struct session *session = reader->served.session;

	if (reader->copies_hits &&
	    session_read_cached(session, 0, &(struct iovec){data, reader->length_bytes}, 1))
		return true;
	session_prepare(session, &reader->request, REQUEST_READ, 0, 0, reader->length_bytes);
	if (!session_reserve(&reader->request, 0))
		return false;
	session_release(&reader->request);
	return true;
}

static void read_on(struct task *task)
{
	struct reader *reader = container_of(task, struct reader, retry);

	while (read_once(reader))
		if (++reader->reads % reader->depth == 0)
			break;
}

static struct reader *add_reader(struct bench *bench, int export, pid_t pid, uint64_t length_bytes)
{
	static const struct client_ops ops = {.is_alive = is_alive};
	struct reader *reader = &bench->readers[bench->count++];

	*reader = (struct reader){.served = {.ops = &ops, .retry = &reader->retry, .pid = pid},
				  .retry.run = read_on,
				  .length_bytes = length_bytes,
				  .depth = UINT64_MAX};
	assert_int_equal(session_open(bench->export[export], &reader -> served), 0);
	loop_defer(bench->rig->loop, &reader->retry);
	return reader;
}

static void run_afresh(struct bench *bench, uint64_t seconds)
{
	for (unsigned i = 0; i < bench->count; i++)
		bench->readers[i].reads = 0;
	rig_run_for(bench->rig, seconds * NS_PER_S);
}

static void set_limits(struct bench *bench, uint64_t iops, uint64_t bytes_per_s)
{
	struct container_settings settings = bench->luns[0]->container->settings;

	settings.iops_limit = iops;
	settings.bandwidth_limit = bytes_per_s;
	rig_configure(bench->luns[0], &settings);
}

#define assert_near(value, wanted) assert_in_range(value, (wanted)*95 / 100, (wanted)*105 / 100)

static int set_up(void **state)
{
	static struct bench bench;
	struct lun *lun = lun_create(MODE_WRITETHROUGH);
	struct error error;

	bench = (struct bench){.rig = lun->rig,
			       .luns = {lun, lun_add(lun->rig, 1, MODE_WRITETHROUGH)}};
	assert_int_equal(exports_create(bench.rig->loop, 0, &bench.exports, &error), 0);
	for (int i = 0; i < 2; i++)
		assert_int_equal(export_add(bench.exports, bench.luns[i]->container, NULL,
					    &bench.export[i], &error),
				 0);
	each_block(lun, REQUEST_READ, 0, 1);
	*state = &bench;
	return 0;
}

static int tear_down(void **state)
{
	struct bench *bench = *state;

	for (struct reader *reader = bench->readers; reader < bench->readers + bench->count;
	     reader++) {
		session_end(reader->served.session);
		session_close(reader->served.session);
		task_cancel(&reader->retry);
	}
	export_remove(bench->export[0]);
	export_remove(bench->export[1]);
	exports_destroy(bench->exports);
	rig_destroy(bench->rig);
	return 0;
}

static void a_limit_holds_from_the_first_seconds_and_follows_a_change(void **state)
{
	struct bench *bench = *state;
	const struct reader *reader = add_reader(bench, 0, 1, BLOCK);

	for (uint64_t iops = 100000; iops >= 10; iops /= 10) {
		set_limits(bench, iops, 0);
		run_afresh(bench, 4);
		assert_near(reader->reads, 4 * iops);
		assert_int_equal(exports_stats(bench->exports).buffered_bytes, 0);
	}
	assert_near(bench->luns[0]->container->stats.limit_wait_ns, 20 * NS_PER_S);
}

static void idle_time_earns_little_burst_even_for_hits_that_are_copied(void **state)
{
	struct bench *bench = *state;

	set_limits(bench, 1000, 0);
	run_afresh(bench, 60);

	struct reader *reader = add_reader(bench, 0, 1, BLOCK);

	reader->copies_hits = true;
	run_afresh(bench, 3);
	assert_near(reader->reads, 3000);
	assert_near((uint64_t)session_rates(reader->served.session).reads_per_s, 1000);
}

static void the_tighter_of_two_limits_decides(void **state)
{
	struct bench *bench = *state;
	const struct reader *reader = add_reader(bench, 0, 1, BLOCK);

	set_limits(bench, 100, 110 * BLOCK);
	run_afresh(bench, 4);
	assert_near(reader->reads, 400);
	set_limits(bench, 110, 100 * BLOCK);
	run_afresh(bench, 4);
	assert_near(reader->reads, 400);
}

static void a_request_of_many_seconds_is_paid_first_and_holds_up_nobody(void **state)
{
	struct bench *bench = *state;
	const struct reader *large = add_reader(bench, 0, 1, LARGE);
	const struct reader *small = add_reader(bench, 0, 2, BLOCK / 16);

	set_limits(bench, 0, LARGE / 4);
	for (int seconds = 0; seconds < 6; seconds += 3) {
		run_afresh(bench, 3);
		assert_near(small->reads * small->length_bytes, 3 * LARGE / 8);
		assert_int_equal(large->reads, 0);
	}
	run_afresh(bench, 3);
	assert_int_equal(large->reads, 1);
}

static void a_raised_limit_releases_a_request_that_waits(void **state)
{
	struct bench *bench = *state;
	const struct reader *reader = add_reader(bench, 0, 1, LARGE);

	set_limits(bench, 0, 1);
	run_afresh(bench, 10);
	assert_int_equal(reader->reads, 0);
	set_limits(bench, 0, 100 * LARGE);
	run_afresh(bench, 1);
	assert_in_range(reader->reads, 90, 110);
}

static void clients_share_a_limit_equally_however_many_connections_they_have(void **state)
{
	struct bench *bench = *state;
	const struct reader *lone = add_reader(bench, 0, 1, BLOCK);

	for (int i = 0; i < 4; i++)
		add_reader(bench, 0, 2, BLOCK);
	for (uint64_t iops = 80000; iops >= 80; iops /= 10) {
		set_limits(bench, iops, 0);
		run_afresh(bench, 4);
		assert_near(lone->reads, 2 * iops);
		for (int i = 1; i <= 4; i++)
			assert_near(lone[i].reads, iops / 2);
	}
}

static void containers_share_the_loop_equally_however_many_connections_they_have(void **state)
{
	struct bench *bench = *state;
	const struct reader *lone = add_reader(bench, 1, 1, BLOCK);
	const int crowd = MAX_READERS - 1, turns = 100 * crowd;

	for (int i = 0; i < crowd; i++)
		add_reader(bench, 0, 2, BLOCK);
	loop_turn(bench->rig->loop);
	for (int i = 0; i <= crowd; i++)
		bench->readers[i].reads = 0;
	for (int turn = 0; turn < turns; turn++)
		loop_turn(bench->rig->loop);
	assert_in_range(lone->reads, turns, 64 * turns);
	for (int i = 1; i <= crowd; i++)
		assert_near(lone[i].reads, lone->reads / crowd);
}

#define BENCH(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

/* Each has new requests in every turn, and the first to be served have them first. */
static void a_connection_that_has_had_its_turn_goes_to_the_back(void **state)
{
	struct bench *bench = *state;
	struct reader *readers = bench->readers;

	for (int i = 0; i < MAX_READERS; i++)
		add_reader(bench, 0, 1, BLOCK)->depth = 128;
	for (int turn = 0; turn < 1000; turn++) {
		loop_turn(bench->rig->loop);
		for (int i = 0; i < MAX_READERS; i++)
			if (readers[i].reads % readers[i].depth == 0)
				loop_yield(bench->rig->loop, &readers[i].retry);
	}
	for (int i = 1; i < MAX_READERS; i++)
		assert_near(readers[i].reads, readers[0].reads);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		BENCH(a_limit_holds_from_the_first_seconds_and_follows_a_change),
		BENCH(idle_time_earns_little_burst_even_for_hits_that_are_copied),
		BENCH(the_tighter_of_two_limits_decides),
		BENCH(a_request_of_many_seconds_is_paid_first_and_holds_up_nobody),
		BENCH(a_raised_limit_releases_a_request_that_waits),
		BENCH(clients_share_a_limit_equally_however_many_connections_they_have),
		BENCH(containers_share_the_loop_equally_however_many_connections_they_have),
		BENCH(a_connection_that_has_had_its_turn_goes_to_the_back),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
