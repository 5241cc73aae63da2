/*
 * A roll call follows each change, so that a client which hangs up later is known to have outlived
 * it. That costs a system call for each client, so in a long burst changes share one.
 *
 * A TCP client's FIN may wait behind data that it has yet to send. So one with more on its way
 * counts as alive only once bytes of ours have drawn no reset, with which a closed socket answers.
 */
#include "daemon/nbd/fence.h"

#include <linux/tcp.h>
#include <poll.h>

#include "daemon/nbd/command.h"

#define CHEAP_SEARCH_CHANGES 32
#define FORGET_CHANGES (FENCE_CHANGES / 4)   /* At a time. */
#define ROLL_CALL_PAUSE_NS (250 * NS_PER_US) /* For each client. */
#define ROLL_CALL_BURST_NS (20 * NS_PER_MS)  /* Of pauses that can be saved up. */
#define RESET_SLACK_NS (500 * NS_PER_US)

static bool overlap(struct fence_range a, struct fence_range b)
{
	return a.offset_bytes < b.end_bytes && b.offset_bytes < a.end_bytes;
}

static struct fence_range span(struct fence_range a, struct fence_range b)
{
	if (!a.end_bytes)
		return b;
	return (struct fence_range){min_u64(a.offset_bytes, b.offset_bytes),
				    max_u64(a.end_bytes, b.end_bytes)};
}

static uint64_t suspect_changes(const struct connection *connection)
{
	return connection->export->fence.count - connection->fence.first_suspect;
}

/* A reset is never delayed. An acknowledgement may be, by 40 ms, which the mean time includes. */
static uint64_t reset_delay_ns(const struct connection *connection)
{
	struct tcp_info info = {0};

	getsockopt(connection->channel.fd, IPPROTO_TCP, TCP_INFO, &info,
		   &(socklen_t){sizeof(info)});
	return 4ULL * min_u64(info.tcpi_min_rtt, info.tcpi_rtt) * NS_PER_US + RESET_SLACK_NS;
}

static void note_alive(struct fence_client *client, uint64_t at_change)
{
	client->probed_ns = 0;
	if (at_change < client->first_suspect)
		return;
	client->first_suspect = at_change;
	client->forgotten = (struct fence_range){0};
}

/* False if it has hung up, which shows even behind bytes that are still unread. */
static bool check_alive(struct connection *connection)
{
	const struct channel *channel = &connection->channel;
	struct fence_client *client = &connection->fence;
	struct pollfd state = {.fd = channel->fd, .events = POLLIN | POLLRDHUP};
	uint64_t now_ns = loop_clock_ns(channel->loop);

	client->checked_at_change = connection->export->fence.count;
	poll(&state, 1, 0);
	if (state.revents & ~POLLIN)
		return false;
	if (connection->peer.any.sa_family == AF_UNIX ||
	    !(state.revents || channel->payload_left || channel_available(channel)))
		note_alive(client, client->checked_at_change);
	else if (client->probed_ns && now_ns - client->probed_ns >= reset_delay_ns(connection))
		note_alive(client, client->probed_at_change);
	return true;
}

void fence_note_probe(struct connection *connection)
{
	if (connection->fence.probed_ns || !suspect_changes(connection))
		return;
	connection->fence.probed_ns = loop_clock_ns(connection->channel.loop);
	connection->fence.probed_at_change = connection->export->fence.count;
}

static void call_roll(struct connection *caller)
{
	struct nbd_export *export = caller->export;
	uint64_t now_ns = loop_now_ns(caller->channel.loop);

	if (export->fence.next_roll_call_ns + ROLL_CALL_BURST_NS < now_ns)
		export->fence.next_roll_call_ns = now_ns - ROLL_CALL_BURST_NS;
	list_for_each (connection, &export->clients, struct connection, client.link) {
		timer_cancel(&connection->fence.roll_call);
		export->fence.next_roll_call_ns += ROLL_CALL_PAUSE_NS;
		if (suspect_changes(connection))
			check_alive(connection);
	}
}

static void roll_call_due(struct timer *timer)
{
	call_roll(container_of(timer, struct connection, fence.roll_call));
}

static void call_roll_soon(struct connection *caller)
{
	uint64_t due_ns = caller->export->fence.next_roll_call_ns;
	uint64_t now_ns = loop_now_ns(caller->channel.loop);

	if (now_ns >= due_ns)
		call_roll(caller);
	else if (!timer_armed(&caller->fence.roll_call))
		loop_arm(caller->channel.loop, &caller->fence.roll_call, due_ns - now_ns);
}

/* Makes room in the log. */
static void forget_oldest(const struct fence *fence, struct connection *connection)
{
	struct fence_client *client = &connection->fence;

	while (suspect_changes(connection) > FENCE_CHANGES - FORGET_CHANGES) {
		const struct fence_change *old =
			&fence->latest[client->first_suspect++ % FENCE_CHANGES];

		if (old->by != connection)
			client->forgotten = span(client->forgotten, old->range);
	}
}

static void log_change(struct connection *by, struct fence_range range)
{
	struct nbd_export *export = by->export;
	struct fence *fence = &export->fence;

	if (!suspect_changes(by))
		by->fence.checked_at_change = ++by->fence.first_suspect;
	fence->latest[fence->count++ % FENCE_CHANGES] = (struct fence_change){by, range};
	if (fence->count % FORGET_CHANGES == 0)
		list_for_each (connection, &export->clients, struct connection, client.link)
			forget_oldest(fence, connection);
}

static bool may_be_overtaken(const struct connection *connection, struct fence_range range)
{
	const struct fence *fence = &connection->export->fence;

	for (uint64_t i = connection->fence.first_suspect; i < fence->count; i++) {
		const struct fence_change *other = &fence->latest[i % FENCE_CHANGES];

		if (overlap(other->range, range) && other->by != connection)
			return true;
	}
	return overlap(connection->fence.forgotten, range);
}

static void wait_over(struct timer *timer)
{
	struct connection *connection = container_of(timer, struct connection, fence.wait);

	loop_defer(connection->channel.loop, &connection->advance);
}

static void wait_for_reset(struct connection *connection)
{
	if (!connection->fence.awaited_change)
		connection->fence.awaited_change = connection->export->fence.count;
	replies_probe(connection);
	loop_arm(connection->channel.loop, &connection->fence.wait, reset_delay_ns(connection));
}

/* Changes since the wait began do not prolong it, or a busy writer could starve this one. */
static bool has_waited_enough(const struct fence_client *client)
{
	return client->awaited_change && client->first_suspect >= client->awaited_change;
}

enum fence_verdict fence_judge(struct connection *connection, uint64_t offset_bytes,
			       uint64_t length_bytes)
{
	const struct nbd_export *export = connection->export;
	struct fence_client *client = &connection->fence;
	struct fence_range range = {offset_bytes, offset_bytes + length_bytes};
	bool alone = export->clients.next == export->clients.prev;

	if (timer_armed(&client->wait))
		return FENCE_WAIT;
	if (export->fence.count - client->checked_at_change > CHEAP_SEARCH_CHANGES)
		check_alive(connection);
	if (may_be_overtaken(connection, range)) {
		if (!check_alive(connection))
			return FENCE_REFUSE;
		if (!has_waited_enough(client) && may_be_overtaken(connection, range)) {
			wait_for_reset(connection);
			return FENCE_WAIT;
		}
	}
	client->awaited_change = 0;
	if (!alone)
		log_change(connection, range);
	if (!alone || suspect_changes(connection))
		call_roll_soon(connection);
	return FENCE_ADMIT;
}

void fence_note_idle(struct connection *connection)
{
	if (connection->export && suspect_changes(connection))
		check_alive(connection);
}

void fence_join(struct connection *connection)
{
	connection->fence = (struct fence_client){.first_suspect = connection->export->fence.count,
						  .wait.fire = wait_over,
						  .roll_call.fire = roll_call_due};
}

void fence_leave(struct connection *connection)
{
	timer_cancel(&connection->fence.wait);
	if (timer_armed(&connection->fence.roll_call))
		call_roll(connection);
}
