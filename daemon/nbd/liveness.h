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

/* Bytes have been sent to the client. */
void liveness_note_probe(struct connection *connection);
