/* The end of a backend that is no longer wanted. */
#include <stdlib.h>

#include "daemon/admin/internal.h"
#include "daemon/server/tiering.h"
#include "util/log.h"

struct retirement {
	struct admin *admin;
	struct backend *backend;
	struct task *closed;
	struct task detached, stopped;
	struct worker *worker; /* Its own, since a close may hang. */
	struct job close;
};

static void close_device(struct job *job)
{
	device_close(container_of(job, struct retirement, close)->backend->device);
}

static void device_closed(struct job *job)
{
	struct retirement *retirement = container_of(job, struct retirement, close);

	if (retirement->closed)
		loop_defer(&retirement->admin->server->loop, retirement->closed);
	admin_release(retirement->admin);
	worker_destroy(retirement->worker);
	free(retirement->backend);
	free(retirement);
}

static void device_stopped(struct task *task)
{
	struct retirement *retirement = container_of(task, struct retirement, stopped);
	struct server *server = retirement->admin->server;

	retirement->worker = worker_create(&server->loop);
	worker_submit(retirement->worker ? retirement->worker : server->worker, &retirement->close);
}

static void detached(struct task *task)
{
	struct retirement *retirement = container_of(task, struct retirement, detached);

	device_stop(retirement->backend->device, &retirement->stopped);
}

void backend_retire(struct admin *admin, struct backend *backend, struct task *closed)
{
	struct retirement *retirement = malloc(sizeof(*retirement));

	losses_forget_backend(backend);
	write_log_detach(&backend->log_layer);
	if (!retirement) {
		log_warning("out of memory, so %s stays open", backend->device->config.source);
		if (closed)
			loop_defer(&admin->server->loop, closed);
		return;
	}
	*retirement = (struct retirement){admin,
					  backend,
					  closed,
					  .detached.run = detached,
					  .stopped.run = device_stopped,
					  .close = {.work = close_device, .done = device_closed}};
	admin_hold(admin);
	if (backend->device->loop)
		tier_detach(&backend->tier_layer, &retirement->detached);
	else
		device_stopped(&retirement->stopped);
}
