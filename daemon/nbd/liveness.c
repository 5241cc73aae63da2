/*
 * A hang-up shows in poll() even behind bytes that are still unread. But a TCP client's FIN may
 * wait behind data that it has yet to send. So one with more on its way counts as alive only once
 * bytes of ours have drawn no reset, with which a closed socket answers.
 */
#include "daemon/nbd/liveness.h"

#include <linux/tcp.h>
#include <poll.h>

#include "daemon/nbd/command.h"

#define RESET_SLACK_NS (500 * NS_PER_US)

/* A reset is never delayed. An acknowledgement may be, by 40 ms, which the mean time includes. */
static uint64_t reset_delay_ns(const struct connection *connection)
{
	struct tcp_info info = {0};

	getsockopt(connection->channel.fd, IPPROTO_TCP, TCP_INFO, &info,
		   &(socklen_t){sizeof(info)});
	return 4ULL * min_u64(info.tcpi_min_rtt, info.tcpi_rtt) * NS_PER_US + RESET_SLACK_NS;
}

static bool is_alive(struct export_client *client, uint64_t *mark)
{
	struct connection *connection = container_of(client, struct connection, client);
	const struct channel *channel = &connection->channel;
	struct liveness *liveness = &connection->liveness;
	struct pollfd state = {.fd = channel->fd, .events = POLLIN | POLLRDHUP};
	uint64_t now_ns = loop_clock_ns(channel->loop);

	poll(&state, 1, 0);
	if (state.revents & ~POLLIN)
		return false;
	if (connection->peer.any.sa_family == AF_UNIX ||
	    !(state.revents || channel->payload_left || channel_available(channel))) {
		liveness->probed_ns = 0;
	} else if (liveness->probed_ns &&
		   now_ns - liveness->probed_ns >= reset_delay_ns(connection)) {
		liveness->probed_ns = 0;
		*mark = liveness->probed_at_mark;
	} else {
		*mark = 0;
	}
	return true;
}

void liveness_note_probe(struct connection *connection)
{
	struct liveness *liveness = &connection->liveness;

	if (liveness->probed_ns)
		return;
	liveness->probed_at_mark = session_mark(connection->client.session);
	if (liveness->probed_at_mark)
		liveness->probed_ns = loop_clock_ns(connection->channel.loop);
}

static void reset_overdue(struct timer *timer)
{
	struct connection *connection = container_of(timer, struct connection, liveness.reset_due);

	loop_defer(connection->channel.loop, &connection->advance);
}

static void probe(struct export_client *client)
{
	struct connection *connection = container_of(client, struct connection, client);
	struct timer *timer = &connection->liveness.reset_due;

	if (timer_armed(timer))
		return;
	replies_probe(connection);
	timer->fire = reset_overdue;
	loop_arm(connection->channel.loop, timer, reset_delay_ns(connection));
}

/* Only a socket that is closed both ways counts, since a client may half-close and still read. */
bool liveness_is_gone(struct connection *connection)
{
	struct pollfd state = {.fd = connection->channel.fd, .events = POLLRDHUP};

	poll(&state, 1, 0);
	if (state.revents == POLLRDHUP && connection->peer.any.sa_family != AF_UNIX)
		replies_probe(connection);
	return state.revents & ~POLLRDHUP;
}

static void hang_up(struct export_client *client)
{
	connection_close(container_of(client, struct connection, client));
}

/* NBD cannot tell a connected client of a new size. */
const struct client_ops liveness_ops = {.is_alive = is_alive, .probe = probe, .hang_up = hang_up};
