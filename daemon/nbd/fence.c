/* Asking the kernel whether a client is alive costs a system call, so it is done seldom. */
#include "daemon/nbd/fence.h"

#include <poll.h>

#include "daemon/nbd/connection.h"

#define CHEAP_SEARCH_CHANGES 32

static uint64_t changes_since_alive(const struct connection *connection)
{
	return connection->export->fence.count - connection->alive_at_change;
}

static bool confirm_alive(struct connection *connection)
{
	/* This shows even behind bytes that are still unread. */
	struct pollfd hang_up = {.fd = connection->channel.fd, .events = POLLRDHUP};

	if (poll(&hang_up, 1, 0) > 0)
		return false;
	connection->alive_at_change = connection->export->fence.count;
	return true;
}

static bool may_be_overtaken(const struct fence *fence, const struct fence_change *change)
{
	if (changes_since_alive(change->by) > FENCE_CHANGES)
		return true;
	for (uint64_t i = change->by->alive_at_change; i < fence->count; i++) {
		const struct fence_change *other = &fence->latest[i % FENCE_CHANGES];

		if (other->offset_bytes < change->end_bytes &&
		    change->offset_bytes < other->end_bytes && other->by != change->by)
			return true;
	}
	return false;
}

/* Or the log would forget where an idle client stands, and its parting writes be refused. */
static void confirm_idle_clients(struct nbd_export *export)
{
	list_for_each (connection, &export->clients, struct connection, client.link)
		if (changes_since_alive(connection) >= FENCE_CHANGES / 4)
			confirm_alive(connection);
}

bool fence_admit(struct connection *connection, uint64_t offset_bytes, uint64_t length_bytes)
{
	struct nbd_export *export = connection->export;
	struct fence *fence = &export->fence;
	struct fence_change change = {connection, offset_bytes, offset_bytes + length_bytes};

	if (!changes_since_alive(connection) && export->clients.next == export->clients.prev)
		return true; /* A lone client overtakes nobody. */
	if (changes_since_alive(connection) > CHEAP_SEARCH_CHANGES)
		confirm_alive(connection);
	if (may_be_overtaken(fence, &change) && !confirm_alive(connection))
		return false;
	if (!changes_since_alive(connection))
		connection->alive_at_change++;
	fence->latest[fence->count++ % FENCE_CHANGES] = change;
	if (fence->count % (FENCE_CHANGES / 4) == 0)
		confirm_idle_clients(export);
	return true;
}
