/* Counts each volume's internal requests, so that it is neither shrunk nor deleted under one. */
#include "daemon/admin/internal_request.h"

#include <string.h>

#include "daemon/admin/internal.h"
#include "daemon/cache/staging.h"

static void end(struct internal_request *internal, int err)
{
	struct volume *volume = internal->volume;

	if (!--volume->internal_requests && volume->idle) {
		loop_defer(&volume->server->loop, volume->idle);
		volume->idle = NULL;
	}
	internal->done(internal, err);
}

static void request_done(struct request *request, int err)
{
	request_release(request);
	buffer_put(request->buffer);
	end(container_of(request, struct internal_request, request), err);
}

static void submit_or_wait(struct internal_request *internal)
{
	struct server *server = internal->volume->server;
	struct request *request = &internal->request;
	size_t buffer_bytes = request_buffer_bytes(request);

	if (buffer_bytes && !(request->buffer = staging_spare(request->container,
							      request->offset_bytes, buffer_bytes)))
		loop_arm(&server->loop, &internal->retry, STAGING_RETRY_NS);
	else
		request_submit(request);
}

static void retry(struct timer *timer)
{
	struct internal_request *internal = container_of(timer, struct internal_request, retry);

	if (internal->volume->closed || internal->volume->server->admin->stopping)
		end(internal, -ECANCELED);
	else
		submit_or_wait(internal);
}

void internal_request_submit(struct internal_request *internal, enum request_type type,
			     uint64_t offset_bytes, uint64_t length_bytes)
{
	internal->request = (struct request){.container = internal->volume->container,
					     .type = type,
					     .flags = REQUEST_INTERNAL | internal->flags,
					     .offset_bytes = offset_bytes,
					     .length_bytes = length_bytes,
					     .done = request_done};
	assert(!request_check(&internal->request));
	internal->retry.fire = retry;
	internal->volume->internal_requests++;
	submit_or_wait(internal);
}

void explain_request_error(const struct container *container, int err, struct error *error)
{
	const struct device *faulty = container_faulty_device(container);
	const struct device *latched = map_find_device(&container->map, device_latched);

	if (latched)
		error_format(error,
			     "backend \"%s\" may have lost writes; accept that with "
			     "ancrctl clear-error",
			     latched->config.name);
	else if (faulty)
		error_format(error, "backend \"%s\" is in the state %s: %s", faulty->config.name,
			     device_state_name(device_state(faulty)), device_fault(faulty));
	else
		error_format(error, "%s", strerror(-err));
}

void volume_set_closed(struct volume *volume, bool closed)
{
	volume->closed = closed;
	export_set_hidden(volume->export, closed);
}

bool volume_is_idle(struct volume *volume, struct task *idle)
{
	if (volume->internal_requests)
		volume->idle = idle;
	return !volume->internal_requests;
}
