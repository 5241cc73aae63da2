/* A request that the server makes of one of its own containers. The volume outlasts it. */
#pragma once

#include "daemon/cache/request.h"
#include "daemon/server/server.h"

struct internal_request {
	struct volume *volume;
	void (*done)(struct internal_request *internal, int err);
	unsigned flags; /* Of its requests, besides REQUEST_INTERNAL. */
	struct request request;
	struct timer retry; /* For a buffer. */
};

/* A flush, prefetch or drop. The range lies within the container. */
void internal_request_submit(struct internal_request *internal, enum request_type type,
			     uint64_t offset_bytes, uint64_t length_bytes);

/* Say why a request failed, naming the backend if it is at fault. */
void explain_request_error(const struct container *container, int err, struct error *error);

/* Keep new clients and internal requests off the volume, or let them in again. */
void volume_set_closed(struct volume *volume, bool closed);

/* Whether it has no internal requests. If it has, `idle` is queued once they have ended. */
bool volume_is_idle(struct volume *volume, struct task *idle);
