/*
 * Keeps a client that has hung up from undoing what others have written since. Its last requests
 * may lie unread in its socket, for want of credit or because the server was paused. So an export
 * with several clients logs its latest changes, and a change that overlaps another client's starts
 * only if its own client has been seen alive after that one.
 */
#pragma once

#include "util/loop.h"

#define FENCE_CHANGES 1024

struct session;

struct fence_range {
	uint64_t offset_bytes, end_bytes;
};

/* An export's. A zeroed struct is empty. */
struct fence {
	uint64_t count; /* Ever logged. A mark is this count at some moment. */
	uint64_t next_poll_ns;
	struct timer poll;
	struct fence_change {
		const struct session *by; /* Only a key. */
		struct fence_range range;
	} latest[FENCE_CHANGES];
};

/* A session's. */
struct fence_session {
	uint64_t alive_at_mark;	      /* Others' changes from here on may have overtaken it. */
	struct fence_range forgotten; /* Spans the earlier ones that may have, too. */
	uint64_t checked_at_mark;
	uint64_t proven_at_mark;     /* Like `alive_at_mark`, but forgetting does not raise it. */
	uint64_t waiting_since_mark; /* 0 unless a change of its own is waiting. */
};

enum fence_verdict {
	FENCE_ADMIT, /* The change is taken to have started. */
	FENCE_REFUSE,
	FENCE_WAIT, /* Ask again, about the same change, after the client's `retry`. */
};

void fence_join(struct session *session);

/* A pause holds its waiting change up, so the answer to an earlier probe goes out of date. */
void fence_restart_wait(struct session *session);

/* Whether a write, trim or zero may start now. */
enum fence_verdict fence_judge(struct session *session, uint64_t offset_bytes,
			       uint64_t length_bytes);
