/*
 * A caller waits for its line as a rule, so that the log tells of an event before clients see it,
 * and a crash loses nothing. That waiting has a budget, which a slow reader soon uses up.
 */
#include "util/log_writer.h"

#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define QUEUE_BYTES MIB
#define STACK_BYTES (256 * KIB)
#define MAX_PATIENCE_NS (100 * NS_PER_MS)
#define PATIENCE_DIVISOR 100 /* Callers spend at most this part of the time waiting. */
#define DRAIN_SILENCE_NS (2 * NS_PER_S)
#define DRAIN_LIMIT_NS (10 * NS_PER_S)

static struct {
	bool started;
	pthread_mutex_t mutex; /* Guards the rest. */
	pthread_cond_t queued, written;
	bool busy; /* A line is queued or being written. */
	uint64_t dropped_lines;
	uint64_t patience_ns, patience_at_ns;
	uint64_t head, tail; /* Bytes ever taken from the queue, and put in. */
} writer = {.mutex = PTHREAD_MUTEX_INITIALIZER,
	    .queued = PTHREAD_COND_INITIALIZER,
	    .written = PTHREAD_COND_INITIALIZER};

static char queue[QUEUE_BYTES];

static uint64_t now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

/* The parent may have made the descriptor non-blocking. */
static void write_line(const char *line, size_t length)
{
	while (length) {
		ssize_t written = write(STDERR_FILENO, line, length);

		if (written > 0) {
			line += written;
			length -= (size_t)written;
		} else if (written < 0 && errno == EAGAIN) {
			poll(&(struct pollfd){.fd = STDERR_FILENO, .events = POLLOUT}, 1, -1);
		} else if (!written || errno != EINTR) {
			return;
		}
	}
}

static size_t take_oldest(char line[LOG_LINE_BYTES])
{
	size_t length = 0;

	do
		line[length] = queue[writer.head++ % QUEUE_BYTES];
	while (line[length++] != '\n');
	if (writer.head == writer.tail) /* So that a log which keeps up touches only one page. */
		writer.head = writer.tail = 0;
	return length;
}

static size_t take_next(char line[LOG_LINE_BYTES])
{
	uint64_t dropped = writer.dropped_lines;

	if (!dropped)
		return take_oldest(line);
	writer.dropped_lines = 0;
	return (size_t)snprintf(line, LOG_LINE_BYTES,
				"%.64s: warning: dropped %" PRIu64
				" log line%s here, because standard error was not read in time\n",
				program_invocation_short_name, dropped, dropped == 1 ? "" : "s");
}

static void *writer_main(void *unused)
{
	char line[LOG_LINE_BYTES];

	for (;;) {
		pthread_mutex_lock(&writer.mutex);
		writer.busy = writer.head != writer.tail;
		pthread_cond_broadcast(&writer.written);
		while (!writer.busy)
			pthread_cond_wait(&writer.queued, &writer.mutex);

		size_t length = take_next(line);

		pthread_mutex_unlock(&writer.mutex);
		write_line(line, length);
	}
	return NULL;
}

/* With SIGTTOU blocked, a terminal does not stop a background job for writing to it. */
void log_writer_start(void)
{
	pthread_attr_t attributes;
	pthread_t thread;
	sigset_t all;

	if (pthread_attr_init(&attributes))
		return;
	sigfillset(&all);
	pthread_attr_setsigmask_np(&attributes, &all);
	pthread_attr_setstacksize(&attributes, STACK_BYTES);
	pthread_attr_setdetachstate(&attributes, PTHREAD_CREATE_DETACHED);
	writer.patience_ns = MAX_PATIENCE_NS;
	writer.started = !pthread_create(&thread, &attributes, writer_main, NULL);
	pthread_attr_destroy(&attributes);
}

/* False if the deadline came first. */
static bool await_progress(uint64_t deadline_ns)
{
	const struct timespec deadline = {(time_t)(deadline_ns / NS_PER_S),
					  (long)(deadline_ns % NS_PER_S)};

	return !pthread_cond_clockwait(&writer.written, &writer.mutex, CLOCK_MONOTONIC, &deadline);
}

static void wait_within_budget(void)
{
	uint64_t began_ns = now_ns();
	uint64_t earned_ns = (began_ns - writer.patience_at_ns) / PATIENCE_DIVISOR;
	uint64_t deadline_ns = began_ns + min_u64(writer.patience_ns + earned_ns, MAX_PATIENCE_NS);

	while (writer.busy && await_progress(deadline_ns))
		continue;
	writer.patience_at_ns = now_ns();
	writer.patience_ns = deadline_ns - min_u64(writer.patience_at_ns, deadline_ns);
}

void log_writer_put(const char *line)
{
	size_t length = strlen(line);
	char oldest[LOG_LINE_BYTES];

	if (!writer.started) {
		write_line(line, length);
		return;
	}
	pthread_mutex_lock(&writer.mutex);
	for (; writer.tail - writer.head + length > QUEUE_BYTES; writer.dropped_lines++)
		take_oldest(oldest);
	while (*line)
		queue[writer.tail++ % QUEUE_BYTES] = *line++;
	writer.busy = true;
	pthread_cond_signal(&writer.queued);
	wait_within_budget();
	pthread_mutex_unlock(&writer.mutex);
}

void log_writer_drain(void)
{
	uint64_t limit_ns = now_ns() + DRAIN_LIMIT_NS;

	pthread_mutex_lock(&writer.mutex);
	while (writer.busy && await_progress(min_u64(now_ns() + DRAIN_SILENCE_NS, limit_ns)))
		continue;
	pthread_mutex_unlock(&writer.mutex);
}
