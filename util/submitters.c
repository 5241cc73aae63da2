/* A transfer may complete before io_submit() returns, so its thread does not touch it afterwards.
 */
#include "util/submitters.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

struct submitter {
	struct list link;
	struct submitters *all;
	pthread_t thread;
	pthread_cond_t wake;
	struct list waiting;
	int fd; /* -1 while it has nothing to do. */
};

void submitters_prepare(const struct submitters *submitters, struct loop_op *op, struct iocb *iocb)
{
	if (op->kind == LOOP_READ)
		io_prep_pread(iocb, op->fd, op->data, op->length, (int64_t)op->offset);
	else
		io_prep_pwrite(iocb, op->fd, op->data, op->length, (int64_t)op->offset);
	io_set_eventfd(iocb, submitters->event_fd);
	iocb->data = op;
}

/* The context may be full of transfers that hang. Any other refusal recurs here. */
static void transfer_plainly(struct submitters *all, struct loop_op *op)
{
	ssize_t bytes = op->kind == LOOP_READ
				? pread(op->fd, op->data, op->length, (off_t)op->offset)
				: pwrite(op->fd, op->data, op->length, (off_t)op->offset);

	op->result = bytes < 0 ? -errno : (int)bytes;
	pthread_mutex_lock(&all->mutex);
	list_append(&all->finished, &op->link);
	pthread_mutex_unlock(&all->mutex);
	eventfd_write(all->event_fd, 1);
}

/* Called with the mutex held. */
static void submit_batch(struct submitter *submitter)
{
	struct submitters *all = submitter->all;
	struct iocb iocbs[AIO_BATCH], *batch[AIO_BATCH];
	int count = 0;

	for (; count < AIO_BATCH && !list_empty(&submitter->waiting); count++) {
		batch[count] = &iocbs[count];
		submitters_prepare(all, list_pop(&submitter->waiting, struct loop_op, link),
				   batch[count]);
	}
	pthread_mutex_unlock(&all->mutex);
	for (int done = 0; done < count;) {
		int taken = io_submit(all->aio, count - done, batch + done);

		if (taken > 0)
			done += taken;
		else
			transfer_plainly(all, iocbs[done++].data);
	}
	pthread_mutex_lock(&all->mutex);
}

static void *submitter_main(void *argument)
{
	struct submitter *submitter = argument;
	struct submitters *all = submitter->all;

	pthread_mutex_lock(&all->mutex);
	while (!all->quitting) {
		if (!list_empty(&submitter->waiting)) {
			submit_batch(submitter);
		} else {
			submitter->fd = -1;
			pthread_cond_wait(&submitter->wake, &all->mutex);
		}
	}
	pthread_mutex_unlock(&all->mutex);
	return NULL;
}

static struct submitter *submitter_create(struct submitters *all)
{
	struct submitter *submitter = malloc(sizeof(*submitter));
	sigset_t every_signal, before;

	if (!submitter)
		return NULL;
	*submitter = (struct submitter){.all = all, .wake = PTHREAD_COND_INITIALIZER, .fd = -1};
	list_init(&submitter->waiting);
	sigfillset(&every_signal);
	pthread_sigmask(SIG_SETMASK, &every_signal, &before);

	int err = pthread_create(&submitter->thread, NULL, submitter_main, submitter);

	pthread_sigmask(SIG_SETMASK, &before, NULL);
	if (err) {
		free(submitter);
		return NULL;
	}
	list_append(&all->threads, &submitter->link);
	return submitter;
}

static struct submitter *submitter_for(struct submitters *all, int fd)
{
	struct submitter *idle = NULL;

	list_for_each (submitter, &all->threads, struct submitter, link) {
		if (submitter->fd == fd)
			return submitter;
		if (!idle && submitter->fd < 0)
			idle = submitter;
	}
	return idle ? idle : submitter_create(all);
}

void submitters_add(struct submitters *submitters, struct list *transfers)
{
	if (list_empty(transfers))
		return;
	pthread_mutex_lock(&submitters->mutex);
	list_for_each (op, transfers, struct loop_op, link) {
		struct submitter *submitter = submitter_for(submitters, op->fd);

		if (!submitter)
			continue;
		submitter->fd = op->fd;
		list_remove(&op->link);
		list_append(&submitter->waiting, &op->link);
		pthread_cond_signal(&submitter->wake);
	}
	pthread_mutex_unlock(&submitters->mutex);
}

void submitters_take_finished(struct submitters *submitters, struct list *finished)
{
	pthread_mutex_lock(&submitters->mutex);
	list_take(finished, &submitters->finished);
	pthread_mutex_unlock(&submitters->mutex);
}

void submitters_init(struct submitters *submitters)
{
	*submitters = (struct submitters){.event_fd = -1, .mutex = PTHREAD_MUTEX_INITIALIZER};
	list_init(&submitters->threads);
	list_init(&submitters->finished);
}

void submitters_destroy(struct submitters *submitters)
{
	pthread_mutex_lock(&submitters->mutex);
	submitters->quitting = true;
	pthread_mutex_unlock(&submitters->mutex);
	list_for_each (submitter, &submitters->threads, struct submitter, link) {
		pthread_cond_signal(&submitter->wake);
		pthread_join(submitter->thread, NULL);
		free(submitter);
	}
}
