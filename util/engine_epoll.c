/*
 * The loop where io_uring is forbidden: epoll for sockets, and libaio for files.
 *
 * The loop submits only reads, with RWF_NOWAIT. Those that would block go to the submitters, as do
 * all writes: even with that flag a write waits for a frozen file system.
 */
#include "util/engine.h"

#include <errno.h>
#include <limits.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/eventfd.h>
#include <sys/socket.h>
#include <sys/uio.h>
#include <unistd.h>

#include "util/arena.h"
#include "util/submitters.h"

#define MAX_DESCRIPTORS (1 << 20)
#define AIO_DEPTH 512
#define BATCH 64

struct epoll_engine {
	struct engine engine;
	int epoll_fd;
	struct arena watchers; /* By descriptor, a list of the polls and receives on it. */

	struct submitters submitters;
	struct list reads, blocking; /* Transfers for the loop to submit, and for the submitters. */
};

static struct epoll_engine *epoll_of(struct engine *engine)
{
	return container_of(engine, struct epoll_engine, engine);
}

static struct list *watchers_of(struct epoll_engine *epoll, int fd)
{
	struct list *watchers = (struct list *)epoll->watchers.base + fd;

	if (!watchers->next)
		list_init(watchers);
	return watchers;
}

static uint32_t events_of(const struct loop_op *op)
{
	return (op->kind == LOOP_POLL ? op->length : POLLIN) | POLLERR | POLLHUP;
}

static void complete(struct epoll_engine *epoll, struct loop_op *op, int result)
{
	list_remove(&op->link);
	engine_complete(&epoll->engine, op, result);
}

/*
 * One shot, so that a descriptor nobody waits on is silent, and can be closed without telling
 * epoll.
 */
static void watch(struct epoll_engine *epoll, int fd)
{
	struct list *watchers = watchers_of(epoll, fd);
	struct epoll_event event = {.events = EPOLLONESHOT, .data.fd = fd};

	list_for_each (op, watchers, struct loop_op, link)
		event.events |= events_of(op);
	if (!epoll_ctl(epoll->epoll_fd, EPOLL_CTL_MOD, fd, &event) ||
	    (errno == ENOENT && !epoll_ctl(epoll->epoll_fd, EPOLL_CTL_ADD, fd, &event)))
		return;

	int err = -errno;

	while (!list_empty(watchers))
		complete(epoll, list_first(watchers, struct loop_op, link), err);
}

static void serve_watchers(struct epoll_engine *epoll, int fd, uint32_t ready)
{
	struct list *watchers = watchers_of(epoll, fd);

	list_for_each (op, watchers, struct loop_op, link) {
		if (!(ready & events_of(op)))
			continue;
		if (op->kind == LOOP_POLL) {
			complete(epoll, op, (int)(ready & events_of(op)));
			continue;
		}

		ssize_t received = recv(fd, op->data, op->length, MSG_DONTWAIT);

		if (received >= 0 || errno != EAGAIN)
			complete(epoll, op, received < 0 ? -errno : (int)received);
	}
	if (!list_empty(watchers))
		watch(epoll, fd);
}

/* The kernel copies each iocb, so they need not outlive the call. */
static int submit_reads(struct epoll_engine *epoll)
{
	struct iocb iocbs[AIO_BATCH], *batch[AIO_BATCH];
	unsigned count = 0;

	list_for_each (op, &epoll->reads, struct loop_op, link) {
		batch[count] = &iocbs[count];
		submitters_prepare(&epoll->submitters, op, batch[count]);
		batch[count]->aio_rw_flags = RWF_NOWAIT;
		if (++count == AIO_BATCH)
			break;
	}
	return io_submit(epoll->submitters.aio, count, batch);
}

/* Its `result` remembers that, so that the next one is final. */
static void retry_blocking(struct epoll_engine *epoll, struct loop_op *op, int err)
{
	op->result = err;
	list_append(&epoll->blocking, &op->link);
}

static void submit_transfers(struct epoll_engine *epoll)
{
	while (!list_empty(&epoll->reads)) {
		int taken = submit_reads(epoll);

		if (taken < 0)
			retry_blocking(epoll, list_pop(&epoll->reads, struct loop_op, link), taken);
		for (; taken > 0; taken--)
			list_shift(&epoll->reads);
	}
	submitters_add(&epoll->submitters, &epoll->blocking);
	list_for_each (op, &epoll->blocking, struct loop_op, link)
		complete(epoll, op, -EAGAIN);
}

static void note_event(struct epoll_engine *epoll, struct loop_op *op, int result)
{
	if (op->kind == LOOP_READ && !op->result && (result == -EAGAIN || result == -EOPNOTSUPP))
		retry_blocking(epoll, op, result);
	else
		complete(epoll, op, result);
}

static void reap_transfers(struct epoll_engine *epoll)
{
	struct io_event events[BATCH];
	struct list finished;
	eventfd_t ignored;
	int count;

	eventfd_read(epoll->submitters.event_fd, &ignored);
	do {
		count = io_getevents(epoll->submitters.aio, 0, BATCH, events,
				     &(struct timespec){0});
		for (int i = 0; i < count; i++)
			note_event(epoll, events[i].data, (int)events[i].res);
	} while (count == BATCH || count == -EINTR);
	submitters_take_finished(&epoll->submitters, &finished);
	list_for_each (op, &finished, struct loop_op, link)
		complete(epoll, op, op->result);
}

static void epoll_start(struct engine *engine, struct loop_op *op)
{
	struct epoll_engine *epoll = epoll_of(engine);

	if (op->kind == LOOP_READ || op->kind == LOOP_WRITE) {
		op->result = 0;
		list_append(op->kind == LOOP_READ ? &epoll->reads : &epoll->blocking, &op->link);
	} else if (op->fd < 0 || op->fd >= MAX_DESCRIPTORS) {
		engine_complete(engine, op, -EBADF);
	} else {
		list_append(watchers_of(epoll, op->fd), &op->link);
		watch(epoll, op->fd);
	}
}

static void epoll_cancel(struct engine *engine, struct loop_op *op)
{
	struct epoll_engine *epoll = epoll_of(engine);

	complete(epoll, op, -ECANCELED);
	if (list_empty(watchers_of(epoll, op->fd)))
		epoll_ctl(epoll->epoll_fd, EPOLL_CTL_DEL, op->fd, NULL);
}

static void epoll_collect(struct engine *engine, uint64_t timeout_ns)
{
	struct epoll_engine *epoll = epoll_of(engine);
	struct epoll_event events[BATCH];

	submit_transfers(epoll);
	if (!list_empty(&engine->completed))
		timeout_ns = 0;
	/* epoll_wait() counts whole milliseconds; the rest is slept in a later turn, here. */
	if (timeout_ns && timeout_ns < NS_PER_MS)
		ppoll(&(struct pollfd){.fd = epoll->epoll_fd, .events = POLLIN}, 1,
		      &(struct timespec){.tv_nsec = (long)timeout_ns}, NULL);

	int timeout_ms = (int)min_u64(timeout_ns / NS_PER_MS, INT_MAX);
	int count = epoll_wait(epoll->epoll_fd, events, BATCH, timeout_ms);

	for (int i = 0; i < count; i++) {
		if (events[i].data.fd == epoll->submitters.event_fd)
			reap_transfers(epoll);
		else
			serve_watchers(epoll, events[i].data.fd, events[i].events);
	}
}

static void epoll_destroy(struct engine *engine)
{
	struct epoll_engine *epoll = epoll_of(engine);

	submitters_destroy(&epoll->submitters);
	if (epoll->submitters.aio)
		io_destroy(epoll->submitters.aio);
	if (epoll->submitters.event_fd >= 0)
		close(epoll->submitters.event_fd);
	if (epoll->epoll_fd >= 0)
		close(epoll->epoll_fd);
	arena_release(&epoll->watchers);
	free(epoll);
}

static const struct engine_ops epoll_ops = {
	.name = "libaio",
	.blocks_on_buffered_files = true,
	.now_ns = engine_monotonic_ns,
	.start = epoll_start,
	.cancel = epoll_cancel,
	.wait = epoll_collect,
	.destroy = epoll_destroy,
};

static int epoll_setup(struct epoll_engine *epoll)
{
	epoll->epoll_fd = epoll_create1(EPOLL_CLOEXEC);
	epoll->submitters.event_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
	if (epoll->epoll_fd < 0 || epoll->submitters.event_fd < 0 ||
	    epoll_ctl(epoll->epoll_fd, EPOLL_CTL_ADD, epoll->submitters.event_fd,
		      &(struct epoll_event){.events = EPOLLIN,
					    .data.fd = epoll->submitters.event_fd}))
		return -errno;
	if (arena_reserve(&epoll->watchers, MAX_DESCRIPTORS * sizeof(struct list)))
		return -ENOMEM;
	return io_setup(AIO_DEPTH, &epoll->submitters.aio);
}

int epoll_engine_create(struct engine **engine, struct error *error)
{
	struct epoll_engine *epoll = calloc(1, sizeof(*epoll));

	if (!epoll)
		return error_set(error, -ENOMEM, "out of memory");
	engine_init(&epoll->engine, &epoll_ops);
	submitters_init(&epoll->submitters);
	list_init(&epoll->reads);
	list_init(&epoll->blocking);

	int err = epoll_setup(epoll);

	if (err) {
		epoll_destroy(&epoll->engine);
		return error_set(error, err, "libaio is not available: %s%s", strerror(-err),
				 err == -EAGAIN ? "; raise the sysctl fs.aio-max-nr" : "");
	}
	*engine = &epoll->engine;
	return 0;
}
