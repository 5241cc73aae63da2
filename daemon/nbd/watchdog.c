/*
 * Time is counted in ticks, so a pause of the server's own is never held against a client. A
 * stalled client keeps its connection for as long as nobody needs the memory that it holds.
 */
#include "daemon/nbd/watchdog.h"

#include "daemon/nbd/command.h"

#define TICKS_PER_S 4
#define HANDSHAKE_LIMIT_S 10
#define STOP_LIMIT_S 3
#define PROGRESS_BYTES (16 * KIB) /* Less than this is a trickle, and counts as a stall. */

static const uint32_t stall_limit_s[] = {
	[PRESSURE_SLOWING] = 10,
	[PRESSURE_STARVING] = 1,
};

static bool owes_reading(const struct connection *connection)
{
	return channel_full(&connection->channel) && replies_pending(connection);
}

static bool owes_payload(const struct connection *connection)
{
	return connection->channel.payload_left && connection->phase == PHASE_TRANSMISSION;
}

static void check_stall(struct connection *connection)
{
	if (connection->channel.moved_bytes - connection->progress_mark_bytes >= PROGRESS_BYTES) {
		connection->progress_mark_bytes = connection->channel.moved_bytes;
		watchdog_forgive(connection);
		return;
	}

	struct session *session = connection->client.session;
	enum credit_pressure pressure = session_pressure(
		session, connection->incoming ? &connection->incoming->request : NULL);

	session_set_stalled(session, true);
	connection->stalled_ticks++;
	if (pressure != PRESSURE_NONE &&
	    connection->stalled_ticks >= stall_limit_s[pressure] * TICKS_PER_S)
		connection_drop(connection, "it %s, and others need the memory",
				owes_reading(connection) ? "does not read its replies"
							 : "does not finish its write");
}

static void check_stop(struct connection *connection)
{
	if (++connection->waited_ticks > STOP_LIMIT_S * TICKS_PER_S)
		connection_drop(connection,
				"it does not read its replies, and the server is stopping");
}

/* A client may wait for a limit for any time. But one that has gone should not stay listed. */
static bool check_held(struct connection *connection)
{
	if (!session_is_held(connection->client.session))
		return false;
	if (liveness_is_gone(connection))
		connection_close(connection);
	return true;
}

/* Returns whether the server is still waiting for the client. */
static bool check(struct connection *connection)
{
	switch (connection->phase) {
	case PHASE_HANDSHAKE:
		if (++connection->waited_ticks > HANDSHAKE_LIMIT_S * TICKS_PER_S)
			connection_drop(connection, "its handshake took more than %d s",
					HANDSHAKE_LIMIT_S);
		return true;
	case PHASE_TRANSMISSION:
	case PHASE_DRAINING:
		if (owes_reading(connection) && connection->server->stopped)
			check_stop(connection);
		else if (owes_reading(connection) || owes_payload(connection))
			check_stall(connection);
		else
			return check_held(connection);
		/* A poll waits for much room, and would hide a slow reader's progress. */
		loop_defer(connection->server->loop, &connection->send);
		return true;
	case PHASE_LINGERING:
		if (channel_has_unacknowledged(&connection->channel))
			check_stop(connection);
		else
			connection_close(connection);
		return true;
	case PHASE_CLOSED:
		break;
	}
	return false;
}

static void keep_ticking(struct nbd_server *server)
{
	if (!list_empty(&server->watched) && !timer_armed(&server->watchdog))
		loop_arm(server->loop, &server->watchdog, NS_PER_S / TICKS_PER_S);
}

static void tick(struct timer *timer)
{
	struct nbd_server *server = container_of(timer, struct nbd_server, watchdog);

	list_for_each (connection, &server->watched, struct connection, watch_link)
		if (!check(connection))
			list_remove(&connection->watch_link);
	exports_forget_pressure(server->exports);
	keep_ticking(server);
}

void watchdog_init(struct nbd_server *server)
{
	list_init(&server->watched);
	server->watchdog.fire = tick;
}

void watchdog_watch(struct connection *connection)
{
	if (list_linked(&connection->watch_link))
		return;
	list_append(&connection->server->watched, &connection->watch_link);
	keep_ticking(connection->server);
}
