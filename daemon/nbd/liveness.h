/* Tells the export's fence whether a connection's client is still there. */
#pragma once

#include "daemon/export/session.h"

struct connection;

/* Starts zeroed. */
struct liveness {
	uint64_t probed_ns, probed_at_mark; /* When bytes went out to it; 0 ns if none have. */
	struct timer reset_due;
};

extern const struct client_ops liveness_ops;

/* For a connection that is not being read: whether nobody will take its replies. */
bool liveness_is_gone(struct connection *connection);

/* Bytes have been sent to the client. */
void liveness_note_probe(struct connection *connection);
