/*
 * librbd waits for a silent cluster for ever, and its calls cannot be cancelled. So each step of
 * opening, and closing, runs on a thread of its own while the caller waits with a deadline. A
 * caller that gives up leaves the session to that thread, which closes it when the call returns.
 */
#include "blkmap/drivers/rbd/session.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>

#include "util/countdown.h"
#include "util/log.h"
#include "util/units.h"

/* The cluster gives a silent client 30 s (osd_client_watch_timeout), and librbd then retries. */
#define TAKEOVER_NS (60 * NS_PER_S)
#define MAX_ABANDONED 16

struct session {
	struct image image;
	int (*step)(struct image *image, struct error *error); /* NULL to close. */
	atomic_flag decided; /* Set by whichever comes first: the step's end, or the deadline. */
	int err;
	struct error error;
};

static atomic_int abandoned_count;

static void *run_step(void *argument)
{
	struct session *session = argument;

	if (session->step)
		session->err = session->step(&session->image, &session->error);
	else
		image_close(&session->image);

	if (atomic_flag_test_and_set(&session->decided)) {
		if (session->step)
			image_close(&session->image);
		free(session);
		abandoned_count--;
	}
	return NULL;
}

/* librbd's own threads descend from this one, and inherit its blocked signals. */
static bool spawn(struct session *session, pthread_t *thread)
{
	pthread_attr_t attributes;
	sigset_t all;
	int err;

	sigfillset(&all);
	pthread_attr_init(&attributes);
	err = pthread_attr_setsigmask_np(&attributes, &all);
	if (!err)
		err = pthread_create(thread, &attributes, run_step, session);
	pthread_attr_destroy(&attributes);
	return !err;
}

/* In steps, so that a pause of our own costs the cluster only one of them. */
static bool join_within(pthread_t thread, uint64_t limit_ns)
{
	uint64_t step_ns = countdown_step_ns(limit_ns);

	for (uint64_t left_ns = limit_ns; left_ns; left_ns -= min_u64(step_ns, left_ns)) {
		struct timespec deadline;

		clock_gettime(CLOCK_REALTIME, &deadline);
		deadline.tv_nsec += (long)step_ns;
		deadline.tv_sec += deadline.tv_nsec / (long)NS_PER_S;
		deadline.tv_nsec %= (long)NS_PER_S;
		if (pthread_timedjoin_np(thread, NULL, &deadline) == 0)
			return true;
	}
	return false;
}

/* False if the time ran out: the session then belongs to the thread. */
static bool attempt(struct session *session, uint64_t limit_ns)
{
	pthread_t thread;

	atomic_flag_clear(&session->decided);
	session->err = 0;
	if (!spawn(session, &thread)) {
		session->err = error_set(&session->error, -EAGAIN, "cannot start a thread");
		return true;
	}

	if (join_within(thread, limit_ns))
		return true;
	if (atomic_flag_test_and_set(&session->decided)) {
		pthread_join(thread, NULL);
		return true;
	}
	abandoned_count++;
	pthread_detach(thread);
	return false;
}

void ceph_session_close(struct image *image)
{
	struct session *session = container_of(image, struct session, image);

	session->step = NULL;
	if (attempt(session, image->timeout_ns))
		free(session);
}

static const struct {
	int (*run)(struct image *image, struct error *error);
	const char *silence;
} steps[] = {
	{image_connect, "cannot reach the cluster: no monitor answered"},
	{image_open, "cannot open the image: its OSDs did not answer"},
	{image_lock, "cannot take the exclusive lock: neither its holder nor the cluster answered"},
};

/* After a failure the session is gone. */
static int take_steps(struct session *session, struct error *error)
{
	struct image *image = &session->image;

	for (size_t i = 0; i < ARRAY_SIZE(steps); i++) {
		uint64_t limit_ns = image->timeout_ns;

		if (image->holder[0]) {
			log_info("%s is locked by %s; if that client is dead, taking over needs up "
				 "to a minute",
				 image->source.spec, image->holder);
			limit_ns += TAKEOVER_NS;
		}
		session->step = steps[i].run;
		if (!attempt(session, limit_ns))
			return error_set(error, -ETIMEDOUT, "%s within %s", steps[i].silence,
					 format_duration(limit_ns).text);
		if (session->err) {
			int err = session->err;

			*error = session->error;
			ceph_session_close(image);
			return err;
		}
	}
	return 0;
}

int ceph_session_open(const struct device_config *config, struct image **image, struct error *error)
{
	struct rbd_source source;
	struct session *session;
	int err = rbd_source_parse(config, &source, error);

	if (!err)
		err = ceph_load(error);
	if (err)
		return err;
	if (abandoned_count >= MAX_ABANDONED)
		return error_set(error, -EAGAIN,
				 "%d earlier attempts still wait for a Ceph cluster to answer",
				 MAX_ABANDONED);

	session = calloc(1, sizeof(*session));
	if (!session)
		return error_set(error, -ENOMEM, "out of memory");
	session->image.source = source;
	session->image.timeout_ns =
		config->timeout_ns ? config->timeout_ns : DEVICE_DEFAULT_TIMEOUT_NS;

	err = take_steps(session, error);
	if (err)
		error_prefix(error, "rbd:%s", source.spec);
	else
		*image = &session->image;
	return err;
}
