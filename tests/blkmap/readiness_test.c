/* A poll may report a descriptor that is no longer ready. Here every other one does. */
#include <poll.h>
#include <setjmp.h>
#include <signal.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "blkmap/device.h"
#include "util/engine.h"

#include <cmocka.h>

#define LARGE_BYTES (4 * MIB) /* More than a socket holds. */

static struct loop loop;
static const struct engine_ops *honest;
static char folder[] = "/tmp/ancr-XXXXXX";
static char socket_path[64], pid_path[64];
static pid_t nbdkit;
static struct device *device;

static void start_or_lie(struct engine *engine, struct loop_op *op)
{
	static unsigned polls[2];

	if (op->kind == LOOP_POLL && polls[op->length == POLLIN]++ % 2 == 0)
		engine_complete(engine, op, (int)op->length);
	else
		honest->start(engine, op);
}

static int start_nbdkit(void)
{
	const char *words[] = {"nbdkit",    "--exit-with-parent",
			       "--unix",    socket_path,
			       "--pidfile", pid_path,
			       "memory",    "4M",
			       NULL};

	if (!mkdtemp(folder))
		return -1;
	snprintf(socket_path, sizeof(socket_path), "%s/socket", folder);
	snprintf(pid_path, sizeof(pid_path), "%s/pid", folder);
	if (posix_spawnp(&nbdkit, "nbdkit", NULL, NULL, (char **)words, environ))
		return -1;
	while (access(pid_path, F_OK)) {
		if (waitpid(nbdkit, NULL, WNOHANG))
			return -1;
		usleep(1000);
	}
	return 0;
}

static int set_up(void **state)
{
	static struct engine_ops lying;
	char uri[128];
	struct device_config config = {.name = "far", .source = uri, .timeout_ns = 10 * NS_PER_S};
	struct error error;

	if (start_nbdkit() || loop_init(&loop, ENGINE_AUTO, &error))
		return -1;
	honest = loop.engine->ops;
	lying = *honest;
	lying.start = start_or_lie;
	loop.engine->ops = &lying;
	snprintf(uri, sizeof(uri), "nbd+unix:///?socket=%s", socket_path);
	return device_open(&config, &device, &error) || device_start(device, &loop, &error);
}

static void stop_loop(struct task *task)
{
	loop_stop(&loop);
}

static int tear_down(void **state)
{
	struct task stopped = {.run = stop_loop};

	device_stop(device, &stopped);
	loop_run(&loop);
	device_close(device);
	loop_destroy(&loop);
	kill(nbdkit, SIGKILL);
	waitpid(nbdkit, NULL, 0);
	unlink(socket_path);
	unlink(pid_path);
	return rmdir(folder);
}

static void transferred(struct device_io *io, int err)
{
	loop_stop(&loop);
}

static int transfer(enum io_op op, uint8_t *data, uint64_t length_bytes)
{
	struct device_io io = {.io = {.op = op, .length_bytes = length_bytes, .data = data},
			       .done = transferred};

	device_submit(device, &io);
	loop_run(&loop);
	return io.err;
}

static void an_idle_remote_still_sends_the_next_command(void **state)
{
	uint8_t data[512];

	for (int i = 0; i < 10; i++) {
		struct task idled = {.run = stop_loop};

		loop_yield(&loop, &idled);
		loop_run(&loop);
		assert_int_equal(transfer(IO_READ, data, sizeof(data)), 0);
	}
}

static void a_write_that_is_half_sent_goes_on(void **state)
{
	static uint8_t written[LARGE_BYTES], read[LARGE_BYTES];

	for (int i = 1; i <= 4; i++) {
		memset(written, i, sizeof(written));
		assert_int_equal(transfer(IO_WRITE, written, sizeof(written)), 0);
	}
	assert_int_equal(transfer(IO_READ, read, sizeof(read)), 0);
	assert_memory_equal(read, written, sizeof(read));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(an_idle_remote_still_sends_the_next_command),
		cmocka_unit_test(a_write_that_is_half_sent_goes_on),
	};

	return cmocka_run_group_tests(tests, set_up, tear_down);
}
