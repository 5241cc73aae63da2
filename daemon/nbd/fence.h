/*
 * Keeps a client that has hung up from undoing what others have written since. Its last requests
 * may lie unread in its socket, for want of credit or because the server was paused. So an export
 * with several clients logs its latest changes, and a change that overlaps another client's starts
 * only if its own client has been seen alive after that one.
 */
#pragma once

#include "util/loop.h"

#define FENCE_CHANGES 1024

struct connection;

struct fence_range {
	uint64_t offset_bytes, end_bytes;
};

/* An export's. A zeroed struct is empty. */
struct fence {
	uint64_t count; /* Ever logged. */
	uint64_t next_roll_call_ns;
	struct fence_change {
		const struct connection *by; /* Only a key. */
		struct fence_range range;
	} latest[FENCE_CHANGES];
};

/* A connection's. Changes are known by their numbers in the log. */
struct fence_client {
	uint64_t first_suspect;	      /* Others' changes from here on may have overtaken it. */
	struct fence_range forgotten; /* Spans the earlier ones that may have, too. */
	uint64_t checked_at_change;
	uint64_t probed_at_change, probed_ns; /* When bytes went out to it; 0 ns if none have. */
	uint64_t awaited_change; /* The log's count when its change began to wait; or 0. */
	struct timer wait;
	struct timer roll_call; /* For the others, after its own latest change. */
};

enum fence_verdict {
	FENCE_ADMIT, /* The change is taken to have started. */
	FENCE_REFUSE,
	FENCE_WAIT, /* Ask again, about the same change, when the connection next advances. */
};

void fence_join(struct connection *connection);
void fence_leave(struct connection *connection);

/* Whether a write, trim or zero may start now. */
enum fence_verdict fence_judge(struct connection *connection, uint64_t offset_bytes,
			       uint64_t length_bytes);

/* Bytes have been sent to the client. */
void fence_note_probe(struct connection *connection);

/* All that the client has sent has been read. */
void fence_note_idle(struct connection *connection);
