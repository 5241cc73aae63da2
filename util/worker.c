/* Jobs cross to the thread and back under one mutex; an eventfd wakes the loop. */
#include "util/worker.h"

#include <errno.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

struct worker {
	struct loop *loop;
	struct loop_op poll; /* Pending exactly while jobs are outstanding. */
	unsigned outstanding;
	int event_fd;
	pthread_t thread;

	pthread_mutex_t mutex; /* Guards the rest. */
	pthread_cond_t wake;
	struct list waiting;
	struct list finished;
	bool quitting;
};

static void *worker_main(void *argument)
{
	struct worker *worker = argument;

	pthread_mutex_lock(&worker->mutex);
	while (!worker->quitting) {
		if (list_empty(&worker->waiting)) {
			pthread_cond_wait(&worker->wake, &worker->mutex);
			continue;
		}

		struct job *job = list_pop(&worker->waiting, struct job, link);

		pthread_mutex_unlock(&worker->mutex);
		job->work(job);
		pthread_mutex_lock(&worker->mutex);
		list_append(&worker->finished, &job->link);
		eventfd_write(worker->event_fd, 1);
	}
	pthread_mutex_unlock(&worker->mutex);
	return NULL;
}

static void await_jobs(struct worker *worker)
{
	if (worker->outstanding && !worker->poll.pending)
		loop_poll(worker->loop, &worker->poll, worker->event_fd, POLLIN);
}

static void take_finished(struct worker *worker, struct list *finished)
{
	eventfd_t count = 0;

	pthread_mutex_lock(&worker->mutex);
	eventfd_read(worker->event_fd, &count);
	list_take(finished, &worker->finished);
	pthread_mutex_unlock(&worker->mutex);
	worker->outstanding -= (unsigned)count;
}

static void jobs_finished(struct loop_op *op, int result)
{
	struct worker *worker = container_of(op, struct worker, poll);
	struct list finished;

	(void)result;
	take_finished(worker, &finished);
	await_jobs(worker);

	/* The last of these may destroy the worker. */
	while (!list_empty(&finished)) {
		struct job *job = list_pop(&finished, struct job, link);

		job->done(job);
	}
}

static int start_thread(struct worker *worker)
{
	sigset_t all, before;

	sigfillset(&all);
	pthread_sigmask(SIG_SETMASK, &all, &before);

	int err = pthread_create(&worker->thread, NULL, worker_main, worker);

	pthread_sigmask(SIG_SETMASK, &before, NULL);
	return -err;
}

struct worker *worker_create(struct loop *loop)
{
	struct worker *worker = malloc(sizeof(*worker));

	if (!worker)
		return NULL;
	*worker = (struct worker){
		.loop = loop,
		.poll.done = jobs_finished,
		.event_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK),
		.mutex = PTHREAD_MUTEX_INITIALIZER,
		.wake = PTHREAD_COND_INITIALIZER,
	};
	list_init(&worker->waiting);
	list_init(&worker->finished);

	int err = worker->event_fd < 0 ? -errno : start_thread(worker);

	if (!err)
		return worker;
	if (worker->event_fd >= 0)
		close(worker->event_fd);
	free(worker);
	errno = -err;
	return NULL;
}

static void hand_over(struct worker *worker, struct job *job)
{
	pthread_mutex_lock(&worker->mutex);
	list_append(&worker->waiting, &job->link);
	pthread_mutex_unlock(&worker->mutex);
	pthread_cond_signal(&worker->wake);
	worker->outstanding++;
}

void worker_submit(struct worker *worker, struct job *job)
{
	hand_over(worker, job);
	await_jobs(worker);
}

bool worker_try(struct worker *worker, struct job *job, uint64_t patience_ns)
{
	struct pollfd event = {.fd = worker->event_fd, .events = POLLIN};
	struct list finished;
	int ready;

	assert(!worker->outstanding);
	hand_over(worker, job);
	do
		ready = poll(&event, 1, (int)(patience_ns / NS_PER_MS));
	while (ready < 0 && errno == EINTR);
	if (ready > 0) {
		take_finished(worker, &finished);
		list_remove(&job->link);
	}
	await_jobs(worker);
	return ready > 0;
}

void worker_destroy(struct worker *worker)
{
	if (!worker)
		return;
	assert(!worker->outstanding);
	pthread_mutex_lock(&worker->mutex);
	worker->quitting = true;
	pthread_mutex_unlock(&worker->mutex);
	pthread_cond_signal(&worker->wake);
	pthread_join(worker->thread, NULL);
	close(worker->event_fd);
	free(worker);
}
