/*
 * Keeps a client that has hung up from undoing what others have written since. Its last requests
 * may lie unread in its socket, for want of credit or because the server was paused. So an export
 * with several clients logs its latest changes, and a change that overlaps another client's starts
 * only if its own client has been seen alive after that one.
 */
#pragma once

#include "util/base.h"

#define FENCE_CHANGES 1024

struct connection;

/* A zeroed struct is empty. */
struct fence {
	uint64_t count; /* Ever logged. */
	struct fence_change {
		const struct connection *by; /* Only a key. */
		uint64_t offset_bytes, end_bytes;
	} latest[FENCE_CHANGES];
};

/* Whether a write, trim or zero may start now. If so, it is taken to have. */
bool fence_admit(struct connection *connection, uint64_t offset_bytes, uint64_t length_bytes);
