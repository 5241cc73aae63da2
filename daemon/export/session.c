/* From a front end's request to the cache: the checks, the credit, the pause and the fence. */
#include "daemon/export/internal.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

static const struct refusal read_only = {-EPERM, "the container is read-only"};
static const struct refusal no_space = {-ENOSPC, "the range ends past the container"};
static const struct refusal out_of_range = {-EINVAL, "the range ends past the container"};
static const struct refusal wrong_length = {-EINVAL, "the length is zero or above the maximum"};
static const struct refusal overtaken = {-EIO, "another client wrote after this one hung up"};

int session_open(struct export *export, struct export_client *client)
{
	struct session *session = calloc(1, sizeof(*session));

	if (!session)
		return -ENOMEM;
	session->export = export;
	session->client = client;
	session->account.credit = &export->exports->credit;
	session->account.retry = client->retry;
	fence_join(session);
	client->session = session;
	list_append(&export->clients, &client->link);
	return 0;
}

void session_end(struct session *session)
{
	credit_withdraw(&session->account);
}

void session_close(struct session *session)
{
	assert(!session->account.loans);
	list_remove(&session->client->link);
	session->client->session = NULL;
	free(session);
}

static const struct refusal *check(const struct request *request)
{
	switch (request_check(request)) {
	case 0:
		return NULL;
	case -EPERM:
		return &read_only;
	case -ENOSPC:
		return &no_space;
	default:
		return range_fits(request->offset_bytes, request->length_bytes,
				  request->container->map.size_bytes)
			       ? &wrong_length
			       : &out_of_range;
	}
}

static void completed(struct request *inner, int err)
{
	struct session_request *request = container_of(inner, struct session_request, inner);
	struct export *export = request->session->export;

	if (request_changes_data(inner->type) && !--export->running_changes && export->paused)
		loop_defer(export->exports->loop, export->paused);
	credit_leave_group(&request->session->account, &request->loan);
	request->done(request, err);
}

void session_prepare(struct session *session, struct session_request *request,
		     enum request_type type, uint32_t flags, uint64_t offset_bytes,
		     uint64_t length_bytes)
{
	struct request *inner = &request->inner;

	inner->container = session->export->container;
	inner->type = type;
	inner->flags = flags;
	inner->offset_bytes = offset_bytes;
	inner->length_bytes = length_bytes;
	inner->buffer = NULL;
	inner->done = completed;
	request->session = session;
	request->submitted = false;
	request->loan = (struct loan){0};
	request->refusal = check(inner);
}

static size_t buffer_bytes(const struct session_request *request)
{
	return request->refusal ? 0 : request_buffer_bytes(&request->inner);
}

bool session_needs_buffer(const struct session_request *request)
{
	return buffer_bytes(request);
}

/* Where a request begins. Whatever it does there, that is the device it may have to wait for. */
static const struct device *device_for(const struct request *request)
{
	const struct map *map = &request->container->map;

	if (request->offset_bytes >= map->size_bytes)
		return NULL;
	return map_extent_at(map, request->offset_bytes)->device;
}

bool session_reserve(struct session_request *request, size_t scratch_bytes)
{
	size_t bytes = buffer_bytes(request);

	if (!credit_borrow(&request->session->account, device_for(&request->inner),
			   bytes + scratch_bytes, &request->loan))
		return false;
	request->inner.buffer = bytes ? request->loan.buffer : NULL;
	return true;
}

size_t session_max_reserved(void)
{
	return credit_max_loans();
}

uint8_t *session_payload(const struct session_request *request)
{
	return request->inner.buffer ? request_payload(&request->inner) : NULL;
}

uint8_t *session_scratch(const struct session_request *request, size_t scratch_bytes)
{
	return request->loan.buffer->data + request->loan.bytes - scratch_bytes;
}

/* False if the change has to wait. Otherwise it may have been refused. */
static bool admit_change(struct session_request *request)
{
	const struct request *inner = &request->inner;

	if (request->session->export->paused) {
		fence_restart_wait(request->session);
		return false;
	}
	request->refusal = check(inner); /* The container may have shrunk since it was prepared. */
	if (request->refusal)
		return true;

	enum fence_verdict verdict =
		fence_judge(request->session, inner->offset_bytes, inner->length_bytes);

	if (verdict == FENCE_REFUSE)
		request->refusal = &overtaken;
	return verdict != FENCE_WAIT;
}

enum submission session_submit(struct session_request *request)
{
	struct session *session = request->session;
	bool changes = request_changes_data(request->inner.type);

	if (changes && !request->refusal && !admit_change(request))
		return SUBMISSION_WAITS;
	session->client->requests++;
	if (request->refusal) {
		session->export->exports->stats.invalid_requests += request->refusal != &overtaken;
		credit_leave_group(&session->account, &request->loan);
		return SUBMISSION_REFUSED;
	}
	session->export->running_changes += changes;
	request->submitted = true;
	request_submit(&request->inner);
	return SUBMISSION_STARTED;
}

unsigned session_data(const struct session_request *request, uint64_t skip_bytes, struct iovec *iov,
		      unsigned max)
{
	return request_data(&request->inner, skip_bytes, iov, max);
}

const struct allocation *session_allocation(const struct session_request *request)
{
	return request_allocation(&request->inner);
}

void session_release(struct session_request *request)
{
	if (request->submitted)
		request_release(&request->inner);
	if (request->loan.buffer)
		credit_repay(&request->session->account, &request->loan);
}

/* Each piece of the hit is looked up once, however many of the caller's it fills. */
static void copy_out(const struct request *hit, const struct iovec *iov, unsigned count)
{
	struct iovec from = {0};
	uint64_t done_bytes = 0;

	for (unsigned i = 0; i < count; i++) {
		for (size_t filled = 0; filled < iov[i].iov_len;) {
			if (!from.iov_len)
				request_data(hit, done_bytes, &from, 1);

			size_t bytes = min_u64(from.iov_len, iov[i].iov_len - filled);

			memcpy((uint8_t *)iov[i].iov_base + filled, from.iov_base, bytes);
			from = (struct iovec){(uint8_t *)from.iov_base + bytes,
					      from.iov_len - bytes};
			filled += bytes;
			done_bytes += bytes;
		}
	}
}

bool session_read_cached(struct session *session, uint64_t offset_bytes, const struct iovec *iov,
			 unsigned count)
{
	struct request hit = {.container = session->export->container,
			      .type = REQUEST_READ,
			      .offset_bytes = offset_bytes};

	for (unsigned i = 0; i < count; i++)
		hit.length_bytes += iov[i].iov_len;
	if (!request_try_hit(&hit))
		return false;
	copy_out(&hit, iov, count);
	request_release(&hit);
	session->client->requests++;
	return true;
}

void session_set_stalled(struct session *session, bool stalled)
{
	session->account.stalled = stalled;
}

enum credit_pressure session_pressure(const struct session *session,
				      const struct session_request *incoming)
{
	if (incoming && credit_group_starves(&incoming->loan))
		return PRESSURE_STARVING;
	return credit_pressure_on(&session->account);
}

void exports_forget_pressure(struct exports *exports)
{
	credit_forget_pressure(&exports->credit);
}
