/* Linked ahead of the library, these take the place of its functions. */
#include "tests/rig/worker.h"

#include <stdlib.h>

#include "util/rng.h"

uint64_t longest_job_ns;

struct worker {
	struct loop *loop;
	struct list jobs; /* The first is running. */
	struct timer timer;
};

static void after_a_while(struct worker *worker, void (*fire)(struct timer *timer))
{
	struct rng rng = {loop_now_ns(worker->loop)};

	worker->timer.fire = fire;
	loop_arm(worker->loop, &worker->timer, rng_below(&rng, longest_job_ns));
}

static void work(struct timer *timer);

static void report(struct timer *timer)
{
	struct worker *worker = container_of(timer, struct worker, timer);
	struct job *job = list_pop(&worker->jobs, struct job, link);

	if (!list_empty(&worker->jobs))
		after_a_while(worker, work);
	job->done(job);
}

static void work(struct timer *timer)
{
	struct worker *worker = container_of(timer, struct worker, timer);
	struct job *job = list_first(&worker->jobs, struct job, link);

	job->work(job);
	after_a_while(worker, report);
}

struct worker *worker_create(struct loop *loop)
{
	struct worker *worker = calloc(1, sizeof(*worker));

	assert(worker);
	worker->loop = loop;
	list_init(&worker->jobs);
	return worker;
}

void worker_submit(struct worker *worker, struct job *job)
{
	if (list_empty(&worker->jobs))
		after_a_while(worker, work);
	list_append(&worker->jobs, &job->link);
}

bool worker_try(struct worker *worker, struct job *job, uint64_t patience_ns)
{
	job->work(job);
	return true;
}

void worker_destroy(struct worker *worker)
{
	assert(!worker || list_empty(&worker->jobs));
	free(worker);
}
