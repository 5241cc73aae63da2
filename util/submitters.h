/*
 * Threads that call io_submit() for the libaio engine. That call can block for any time: on a
 * frozen file system, an inode's lock, the journal or a full queue. A thread serves one descriptor
 * at a time, so a file that hangs holds up no other. There are as many as were ever needed at once.
 */
#pragma once

#include <libaio.h>
#include <pthread.h>

#include "util/loop.h"

#define AIO_BATCH 64

struct submitters {
	io_context_t aio;
	int event_fd; /* Counts finished transfers: the context's, and those in `finished`. */

	pthread_mutex_t mutex; /* Guards the rest. */
	struct list threads;
	struct list finished; /* Those that the context refused, done by a plain call instead. */
	bool quitting;
};

/* The caller sets and closes `aio` and `event_fd`. */
void submitters_init(struct submitters *submitters);
void submitters_destroy(struct submitters *submitters); /* No transfer may be pending. */

void submitters_prepare(const struct submitters *submitters, struct loop_op *op, struct iocb *iocb);

/* Take these transfers. Those for which no thread is to be had stay on the list. */
void submitters_add(struct submitters *submitters, struct list *transfers);

/* Make `finished` the head of the transfers that have their `result` without an event. */
void submitters_take_finished(struct submitters *submitters, struct list *finished);
