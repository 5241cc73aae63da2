/* A helper thread for calls that can only block. It runs jobs one at a time, in order. */
#pragma once

#include "util/loop.h"

struct job {
	void (*work)(struct job *job); /* On the helper thread; must not touch the loop's state. */
	void (*done)(struct job *job); /* Afterwards, from the loop. */
	struct list link;
};

struct worker;

/* The thread has every signal blocked. NULL, with errno set, on failure. */
struct worker *worker_create(struct loop *loop);
void worker_submit(struct worker *worker, struct job *job);

/*
 * Run a job on an idle worker, and block until its `work` is over: for a call that is nearly always
 * instant. False if `patience_ns` passed first. Only then does `done` run.
 */
bool worker_try(struct worker *worker, struct job *job, uint64_t patience_ns);

/* Every job must be done; this may be called from the last one's `done`. */
void worker_destroy(struct worker *worker);
