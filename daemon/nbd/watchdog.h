/* Time limits on clients. The watchdog sleeps while the server waits for none of them. */
#pragma once

#include "daemon/nbd/connection.h"

void watchdog_init(struct nbd_server *server);

/*
 * The server has begun to wait for this client: in a handshake, for a payload, or for room. Or the
 * client has begun to wait for a limit.
 */
void watchdog_watch(struct connection *connection);

/* The client has delivered a payload, or taken every reply. */
static inline void watchdog_forgive(struct connection *connection)
{
	if (connection->stalled_ticks)
		session_set_stalled(connection->client.session, false);
	connection->stalled_ticks = 0;
}
