/*
 * From a request's bytes to the cache. A header stays in the channel until there is credit for it,
 * so a client that asks for too much is simply not read.
 */
#include "daemon/nbd/command.h"

#include <errno.h>

#include "daemon/nbd/watchdog.h"

/* A refused write's payload is skipped, unless it is so long that it can only be garbage. */
#define MAX_SKIPPED_PAYLOAD_BYTES (128 * MIB)

/* Every command may also carry FUA. */
static const struct command_kind {
	enum request_type type;
	uint16_t flags;
	bool writes;
} kinds[] = {
	[NBD_CMD_READ] = {REQUEST_READ, NBD_CMD_FLAG_DF, false},
	[NBD_CMD_WRITE] = {REQUEST_WRITE, 0, true},
	[NBD_CMD_FLUSH] = {REQUEST_FLUSH, 0, false},
	[NBD_CMD_TRIM] = {REQUEST_TRIM, 0, true},
	[NBD_CMD_CACHE] = {REQUEST_PREFETCH, 0, false},
	[NBD_CMD_WRITE_ZEROES] = {REQUEST_ZERO, NBD_CMD_FLAG_NO_HOLE | NBD_CMD_FLAG_FAST_ZERO,
				  true},
	[NBD_CMD_BLOCK_STATUS] = {REQUEST_STATUS, NBD_CMD_FLAG_REQ_ONE, false},
};

static const struct refusal unknown_command = {-EINVAL, "unknown command"};
static const struct refusal wrong_flags = {-EINVAL, "a flag does not apply to the command"};
static const struct refusal no_context = {-EINVAL, "base:allocation was not negotiated"};
static const struct refusal flush_with_range = {-EINVAL, "a flush has no offset or length"};
static const struct refusal read_only = {-EPERM, "the container is read-only"};
static const struct refusal no_space = {-ENOSPC, "the range ends past the container"};
static const struct refusal out_of_range = {-EINVAL, "the range ends past the container"};
static const struct refusal wrong_length = {-EINVAL, "the length is zero or above the maximum"};
static const struct refusal overtaken = {-EIO, "another client wrote after this one hung up"};

static const struct refusal *check_header(const struct connection *connection,
					  const struct request_header *header)
{
	if (header->type >= ARRAY_SIZE(kinds))
		return &unknown_command;
	if ((header->flags & ~(kinds[header->type].flags | NBD_CMD_FLAG_FUA)) ||
	    ((header->flags & NBD_CMD_FLAG_DF) && !connection->structured_replies))
		return &wrong_flags;
	if (header->type == NBD_CMD_BLOCK_STATUS && !connection->reports_allocation)
		return &no_context;
	if (header->type == NBD_CMD_FLUSH && (header->offset_bytes || header->length_bytes))
		return &flush_with_range;
	return NULL;
}

static const struct refusal *check_request(const struct request *request)
{
	switch (request_check(request)) {
	case 0:
		return NULL;
	case -EPERM:
		return &read_only;
	case -ENOSPC:
		return &no_space;
	default:
		return range_fits(request->offset_bytes, request->length_bytes,
				  request->container->map.size_bytes)
			       ? &wrong_length
			       : &out_of_range;
	}
}

static void command_done(struct request *request, int err)
{
	struct nbd_command *command = container_of(request, struct nbd_command, request);
	struct connection *connection = command->connection;

	connection->running--;
	if (connection->phase != PHASE_CLOSED) {
		reply_queue(command, err);
		return;
	}
	command_free(command);
	loop_defer(connection->server->loop, &connection->advance);
}

static void translate(struct nbd_command *command)
{
	const struct request_header *header = &command->header;
	const struct command_kind *kind = &kinds[header->type];
	struct request *request = &command->request;

	request->container = command->connection->export->container;
	request->type = kind->type;
	request->offset_bytes = header->offset_bytes;
	request->length_bytes = header->length_bytes;
	request->done = command_done;
	request->flags = 0;
	if (kind->writes && (header->flags & NBD_CMD_FLAG_FUA))
		request->flags |= REQUEST_FUA;
	if (header->flags & NBD_CMD_FLAG_NO_HOLE)
		request->flags |= REQUEST_NO_HOLE;
	if (header->flags & NBD_CMD_FLAG_FAST_ZERO)
		request->flags |= REQUEST_FAST_ZERO;
}

/* The last one used, which the processor's cache still holds. It stays among the spares. */
static struct nbd_command *spare_command(struct nbd_server *server)
{
	if (list_empty(&server->spare_commands)) {
		struct nbd_command *all = (struct nbd_command *)server->commands.base;

		assert(server->commands_touched <= credit_max_loans());
		list_prepend(&server->spare_commands, &all[server->commands_touched++].link);
	}
	return list_first(&server->spare_commands, struct nbd_command, link);
}

/* Where a request begins. Whatever it does there, that is the device it may have to wait for. */
static const struct device *device_for(const struct connection *connection,
				       const struct request_header *header)
{
	const struct map *map = &connection->export->container->map;

	if (header->offset_bytes >= map->size_bytes)
		return NULL;
	return map_extent_at(map, header->offset_bytes)->device;
}

/* NULL if it has to wait for credit. */
static struct nbd_command *command_create(struct connection *connection,
					  const struct request_header *header)
{
	struct nbd_command *command = spare_command(connection->server);

	command->connection = connection;
	command->header = *header;
	command->submitted = false;
	command->refusal = check_header(connection, header);
	if (!command->refusal) {
		translate(command);
		command->refusal = check_request(&command->request);
	}

	size_t bytes = command->refusal ? 0 : request_buffer_bytes(&command->request);
	size_t extra_bytes = header->type == NBD_CMD_BLOCK_STATUS ? STATUS_REPLY_BYTES : 0;

	if (!credit_borrow(&connection->account, device_for(connection, header),
			   bytes + extra_bytes, &command->loan))
		return NULL;
	command->request.buffer = bytes ? command->loan.buffer : NULL;
	list_remove(&command->link);
	return command;
}

void command_free(struct nbd_command *command)
{
	struct connection *connection = command->connection;

	if (command->submitted)
		request_release(&command->request);
	credit_repay(&connection->account, &command->loan);
	list_prepend(&connection->server->spare_commands, &command->link);
}

/* False if it has to wait at the fence, as the incoming command. */
static bool command_start(struct nbd_command *command)
{
	const struct request_header *header = &command->header;
	struct connection *connection = command->connection;
	enum fence_verdict verdict = FENCE_ADMIT;

	if (command->refusal)
		connection->server->stats.invalid_requests++;
	else if (kinds[header->type].writes)
		verdict = fence_judge(connection, header->offset_bytes, header->length_bytes);
	connection->incoming = verdict == FENCE_WAIT ? command : NULL;
	if (verdict == FENCE_WAIT)
		return false;
	connection->client.requests++;
	if (verdict == FENCE_REFUSE)
		command->refusal = &overtaken;
	if (command->refusal) {
		reply_queue(command, 0);
		return true;
	}
	command->submitted = true;
	connection->running++;
	request_submit(&command->request);
	return true;
}

static void expect_payload(struct nbd_command *command)
{
	bool wanted = command->request.buffer;

	channel_expect_payload(&command->connection->channel,
			       wanted ? request_payload(&command->request) : NULL,
			       command->header.length_bytes);
	command->connection->incoming = command;
}

/* Whether the incoming command is whole. */
static bool finish_payload(struct connection *connection)
{
	struct nbd_command *command = connection->incoming;

	if (!channel_take_payload(&connection->channel)) {
		watchdog_watch(connection);
		return false;
	}
	if (!channel_full(&connection->channel))
		watchdog_forgive(connection);
	if (!command->refusal) /* The container may have shrunk meanwhile. */
		command->refusal = check_request(&command->request);
	return true;
}

/* False if the bytes end the transmission instead. */
static bool read_header(struct connection *connection, struct request_header *header)
{
	const uint8_t *at = connection->channel.next;

	*header = (struct request_header){.flags = get_be16(at + 4),
					  .type = get_be16(at + 6),
					  .cookie = get_be64(at + 8),
					  .offset_bytes = get_be64(at + 16),
					  .length_bytes = get_be32(at + 24)};
	if (get_be32(at) != NBD_REQUEST_MAGIC)
		connection_drop(connection, "its request has the wrong magic number");
	else if (header->type == NBD_CMD_WRITE && header->length_bytes > MAX_SKIPPED_PAYLOAD_BYTES)
		connection_drop(connection, "it sent a write of %u bytes", header->length_bytes);
	else if (header->type == NBD_CMD_DISC)
		connection_drain(connection);
	else
		return true;
	return false;
}

bool commands_parse(struct connection *connection)
{
	for (;;) {
		struct request_header header;

		if (connection->incoming && !finish_payload(connection))
			return true;
		if (connection->incoming && !command_start(connection->incoming))
			return false;
		if (channel_available(&connection->channel) < NBD_REQUEST_BYTES)
			return true;
		if (!read_header(connection, &header))
			return false;

		struct nbd_command *command = command_create(connection, &header);

		if (!command)
			return false;
		connection->channel.next += NBD_REQUEST_BYTES;
		if (header.type == NBD_CMD_WRITE)
			expect_payload(command);
		else if (!command_start(command))
			return false;
	}
}
