/* What the clients ask for, and when they go. */
#include "tests/rig/schedule/client.h"

static uint32_t some_flags(struct schedule *schedule, enum request_type type)
{
	uint32_t flags = one_in(schedule, 6) ? REQUEST_FUA : 0;

	if (type == REQUEST_ZERO && one_in(schedule, 4))
		flags |= REQUEST_FAST_ZERO;
	if (type == REQUEST_ZERO && one_in(schedule, 3))
		flags |= REQUEST_NO_HOLE;
	return flags;
}

static void send_any(struct schedule *schedule, struct client *client, const struct lun *lun)
{
	static const enum request_type mix[] = {
		REQUEST_READ,  REQUEST_READ,  REQUEST_READ,  REQUEST_READ,   REQUEST_READ,
		REQUEST_READ,  REQUEST_READ,  REQUEST_WRITE, REQUEST_WRITE,  REQUEST_WRITE,
		REQUEST_WRITE, REQUEST_WRITE, REQUEST_WRITE, REQUEST_WRITE,  REQUEST_FLUSH,
		REQUEST_FLUSH, REQUEST_ZERO,  REQUEST_TRIM,  REQUEST_STATUS, REQUEST_PREFETCH,
		REQUEST_DROP,
	};
	uint64_t size_bytes = lun->container->map.size_bytes;
	uint64_t offset_bytes = some_bytes(schedule, size_bytes);
	uint64_t length_bytes =
		some_bytes(schedule, (one_in(schedule, 6) ? 12 : 3) * schedule->block_bytes);
	enum request_type type = mix[below(schedule, ARRAY_SIZE(mix))];

	length_bytes = min_u64(length_bytes ? length_bytes : schedule->block_bytes,
			       size_bytes - offset_bytes);
	client_send(client, type, offset_bytes, length_bytes, some_flags(schedule, type));
}

static void read_on(struct schedule *schedule, struct client *client, const struct lun *lun)
{
	for (uint64_t reads = 1 + below(schedule, 4); reads; reads--) {
		if (schedule->stream_bytes + 2 * KIB > lun->container->map.size_bytes)
			schedule->stream_bytes = 0;
		client_send(client, REQUEST_READ, schedule->stream_bytes, 2 * KIB, 0);
		schedule->stream_bytes += 2 * KIB;
	}
}

/* Its last requests lie unread for a while, in which others may write to the same bytes. */
static void leave_requests_behind(struct schedule *schedule, struct client *client,
				  const struct lun *lun)
{
	client_stall(client, some_time_ns(schedule, NS_PER_MS));
	for (uint64_t requests = below(schedule, 4); requests; requests--)
		send_any(schedule, client, lun);
	client_hang_up(client);
}

void workload_step(struct schedule *schedule, struct lun *lun)
{
	struct client *client = some_client(schedule, lun);

	if (!client)
		return;
	if (one_in(schedule, 25))
		client_stall(client, some_time_ns(schedule, 100 * NS_PER_US));
	if (one_in(schedule, 20))
		leave_requests_behind(schedule, client, lun);
	else if (one_in(schedule, 100))
		client_drop(client);
	else if (lun == schedule->rig->luns && one_in(schedule, 6))
		read_on(schedule, client, lun);
	else
		send_any(schedule, client, lun);
}
