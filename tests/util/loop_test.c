/* The loop and the worker, on both engines, with real sockets and files. */
#include <errno.h>
#include <poll.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/socket.h>
#include <unistd.h>

#include "util/worker.h"

#include <cmocka.h>

static struct loop loop;

static int start_libaio(void **state)
{
	struct error error;

	return loop_init(&loop, ENGINE_LIBAIO, &error);
}

static int start_best(void **state)
{
	struct error error;

	return loop_init(&loop, ENGINE_AUTO, &error);
}

static int stop(void **state)
{
	loop_destroy(&loop);
	return 0;
}

static void ignore(struct loop_op *op, int result)
{
}

static int await(struct loop_op *op)
{
	while (op->pending)
		loop_turn(&loop);
	return op->result;
}

static void a_receive_and_a_poll_share_a_socket(void **state)
{
	struct loop_op receive = {.done = ignore}, writable = {.done = ignore};
	uint8_t data[8];
	int pair[2];

	assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, pair), 0);
	loop_recv(&loop, &receive, pair[0], data, sizeof(data));
	loop_poll(&loop, &writable, pair[0], POLLOUT);
	assert_true(await(&writable) & POLLOUT);
	assert_true(receive.pending);
	assert_int_equal(write(pair[1], "abc", 3), 3);
	assert_int_equal(await(&receive), 3);
	assert_memory_equal(data, "abc", 3);

	loop_recv(&loop, &receive, pair[0], data, sizeof(data));
	loop_cancel(&loop, &receive);
	assert_true(receive.pending);
	assert_int_equal(await(&receive), -ECANCELED);
	loop_recv(&loop, &receive, pair[0], data, sizeof(data));
	close(pair[1]);
	assert_int_equal(await(&receive), 0);
	close(pair[0]);
}

static void more_transfers_than_the_kernel_takes_at_once_all_complete(void **state)
{
	enum {
		COUNT = 5000
	};
	static struct loop_op ops[COUNT];
	static uint8_t written[COUNT], read[COUNT];
	FILE *file = tmpfile();

	for (unsigned i = 0; i < COUNT; i++) {
		written[i] = (uint8_t)(i * 7);
		ops[i].done = ignore;
		loop_write(&loop, &ops[i], fileno(file), &written[i], 1, i);
	}
	for (unsigned i = 0; i < COUNT; i++)
		assert_int_equal(await(&ops[i]), 1);
	loop_read(&loop, ops, fileno(file), read, COUNT, 0);
	assert_int_equal(await(ops), COUNT);
	assert_memory_equal(read, written, COUNT);
	fclose(file);
	loop_read(&loop, ops, -1, read, 1, 0);
	assert_int_equal(await(ops), -EBADF);
}

static uint64_t last_deadline_ns;

static void check_turn(struct timer *timer)
{
	assert_in_range(timer->deadline_ns, last_deadline_ns, loop_clock_ns(&loop));
	last_deadline_ns = timer->deadline_ns;
}

static void timers_fire_in_order_and_never_early(void **state)
{
	struct timer timers[5] = {0};

	for (unsigned i = 0; i < ARRAY_SIZE(timers); i++) {
		timers[i].fire = check_turn;
		loop_arm(&loop, &timers[i], (i * 3 % 5 + 1) * 400 * NS_PER_US);
	}
	while (loop_has_timers(&loop))
		loop_turn(&loop);
}

struct counted_job {
	struct job job;
	pid_t thread;
};

static unsigned jobs_done;

static void note_thread(struct job *job)
{
	container_of(job, struct counted_job, job)->thread = gettid();
}

static void count_job(struct job *job)
{
	assert_int_not_equal(container_of(job, struct counted_job, job)->thread, gettid());
	jobs_done++;
}

static void jobs_work_on_another_thread_and_end_on_the_loop(void **state)
{
	struct counted_job jobs[100];
	struct worker *worker = worker_create(&loop);

	jobs_done = 0;
	for (unsigned i = 0; i < ARRAY_SIZE(jobs); i++) {
		jobs[i] = (struct counted_job){{.work = note_thread, .done = count_job}, gettid()};
		worker_submit(worker, &jobs[i].job);
	}
	while (jobs_done < ARRAY_SIZE(jobs))
		loop_turn(&loop);
	worker_destroy(worker);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_receive_and_a_poll_share_a_socket),
		cmocka_unit_test(more_transfers_than_the_kernel_takes_at_once_all_complete),
		cmocka_unit_test(timers_fire_in_order_and_never_early),
		cmocka_unit_test(jobs_work_on_another_thread_and_end_on_the_loop),
	};

	return cmocka_run_group_tests_name("auto", tests, start_best, stop) +
	       cmocka_run_group_tests_name("libaio", tests, start_libaio, stop);
}
