/*
 * Replies, in the order in which their requests finish. Each is one message. All that are ready in
 * a turn leave in one system call, with the data of hits taken straight from the cache.
 */
#include "daemon/nbd/command.h"

#include <errno.h>
#include <limits.h>

#include "daemon/nbd/watchdog.h"

#define BATCH_BYTES (2 * MIB) /* For one connection in one turn. */

struct batch {
	unsigned count;
	size_t bytes;
	struct iovec iov[IOV_MAX];
};

/* A backend's EINVAL or EPERM is no fault of the client's, so it is an I/O error like the rest. */
static uint32_t wire_error(const struct nbd_command *command, int err)
{
	if (err == -ENOSPC || err == -EDQUOT || err == -EFBIG)
		return NBD_ENOSPC;
	if (err == -ENOTSUP && (command->header.flags & NBD_CMD_FLAG_FAST_ZERO))
		return NBD_ENOTSUP;
	if (!command->request.refusal || err == -EIO)
		return NBD_EIO;
	return err == -EPERM ? NBD_EPERM : NBD_EINVAL;
}

static uint8_t *put_simple(struct nbd_command *command, uint32_t error)
{
	uint8_t *at = put_be32(command->head, NBD_SIMPLE_REPLY_MAGIC);

	return put_be64(put_be32(at, error), command->header.cookie);
}

/* The chunk holds `field_bytes`, which the caller puts next, and the body. */
static uint8_t *put_chunk(struct nbd_command *command, enum nbd_chunk_type type,
			  uint32_t field_bytes)
{
	uint8_t *at = put_be32(command->head, NBD_CHUNK_MAGIC);

	at = put_be16(at, NBD_REPLY_FLAG_DONE);
	at = put_be16(at, type);
	at = put_be64(at, command->header.cookie);
	return put_be32(at, field_bytes + command->body_bytes);
}

static uint8_t *encode_error(struct nbd_command *command, int err)
{
	uint32_t error = wire_error(command, err);

	if (!command->connection->structured_replies)
		return put_simple(command, error);

	const char *why =
		command->request.refusal ? command->request.refusal->why : strerrordesc_np(-err);

	command->body = (const uint8_t *)why;
	command->body_bytes = why ? (uint32_t)strlen(why) : 0;

	uint8_t *at = put_chunk(command, NBD_REPLY_TYPE_ERROR, 4 + 2);

	return put_be16(put_be32(at, error), (uint16_t)command->body_bytes);
}

static uint8_t *encode_read(struct nbd_command *command)
{
	command->body_bytes = command->header.length_bytes;
	if (!command->connection->structured_replies)
		return put_simple(command, 0);
	if (!command->body_bytes)
		return put_chunk(command, NBD_REPLY_TYPE_NONE, 0);
	return put_be64(put_chunk(command, NBD_REPLY_TYPE_OFFSET_DATA, 8),
			command->header.offset_bytes);
}

static uint8_t *encode_status(struct nbd_command *command)
{
	const struct allocation *allocation = session_allocation(&command->request);
	uint32_t count = command->header.flags & NBD_CMD_FLAG_REQ_ONE ? 1 : allocation->count;
	uint8_t *at = session_scratch(&command->request, STATUS_REPLY_BYTES);

	command->body = at;
	command->body_bytes = count * NBD_EXTENT_BYTES;
	for (uint32_t i = 0; i < count; i++) {
		at = put_be32(at, (uint32_t)allocation->runs[i].length_bytes);
		at = put_be32(at, allocation->runs[i].flags);
	}
	return put_be32(put_chunk(command, NBD_REPLY_TYPE_BLOCK_STATUS, 4),
			NBD_ALLOCATION_CONTEXT_ID);
}

/* By replies_probe(). */
static bool is_chunk_begun(const struct connection *connection)
{
	return connection->sent_bytes && list_empty(&connection->replies) &&
	       connection->structured_replies;
}

/* Sets the body, and returns the end of the head. */
static uint8_t *encode(struct nbd_command *command, int err)
{
	command->body = NULL;
	command->body_bytes = 0;
	if (command->request.refusal)
		return encode_error(command, command->request.refusal->err);
	if (err)
		return encode_error(command, err);
	if (command->header.type == NBD_CMD_READ)
		return encode_read(command);
	if (command->header.type == NBD_CMD_BLOCK_STATUS)
		return encode_status(command);
	if (is_chunk_begun(command->connection))
		return put_chunk(command, NBD_REPLY_TYPE_NONE, 0);
	return put_simple(command, 0);
}

void reply_queue(struct nbd_command *command, int err)
{
	struct connection *connection = command->connection;

	command->head_bytes = (uint8_t)(encode(command, err) - command->head);
	list_append(&connection->replies, &command->link);
	if (!channel_full(&connection->channel))
		loop_defer(connection->server->loop, &connection->send);
}

static size_t reply_bytes(const struct nbd_command *command)
{
	return command->head_bytes + command->body_bytes;
}

static void batch_add(struct batch *batch, const uint8_t *data, size_t length)
{
	batch->iov[batch->count++] = (struct iovec){(uint8_t *)data, length};
	batch->bytes += length;
}

static void batch_add_data(struct batch *batch, const struct session_request *request,
			   size_t skip_bytes)
{
	unsigned end = batch->count + session_data(request, skip_bytes, batch->iov + batch->count,
						   IOV_MAX - batch->count);

	while (batch->count < end)
		batch->bytes += batch->iov[batch->count++].iov_len;
}

/* Add a reply, less its first `skip_bytes`. True if all of it went in, and another could follow. */
static bool batch_add_reply(struct batch *batch, const struct nbd_command *command,
			    size_t skip_bytes)
{
	size_t whole = batch->bytes + reply_bytes(command) - skip_bytes;

	if (skip_bytes < command->head_bytes)
		batch_add(batch, command->head + skip_bytes, command->head_bytes - skip_bytes);
	skip_bytes -= min_u64(skip_bytes, command->head_bytes);
	if (command->body)
		batch_add(batch, command->body + skip_bytes, command->body_bytes - skip_bytes);
	else if (command->body_bytes)
		batch_add_data(batch, &command->request, skip_bytes);
	return batch->bytes == whole && batch->bytes < BATCH_BYTES && batch->count + 2 <= IOV_MAX;
}

static void gather(const struct connection *connection, struct batch *batch)
{
	size_t skip_bytes = connection->sent_bytes;

	batch->count = 0;
	batch->bytes = 0;
	list_for_each (command, &connection->replies, struct nbd_command, link) {
		if (!batch_add_reply(batch, command, skip_bytes))
			return;
		skip_bytes = 0;
	}
}

static void retire(struct connection *connection, size_t bytes)
{
	connection->sent_bytes += bytes;
	list_for_each (command, &connection->replies, struct nbd_command, link) {
		if (connection->sent_bytes < reply_bytes(command))
			return;
		connection->sent_bytes -= reply_bytes(command);
		list_remove(&command->link);
		command_free(command);
	}
}

void replies_probe(struct connection *connection)
{
	uint8_t magic[sizeof(uint32_t)];

	if (channel_full(&connection->channel))
		liveness_note_probe(
			connection); /* A socket that is closed with bytes unread resets too. */
	if (replies_pending(connection) || connection->sent_bytes == sizeof(magic))
		return;
	put_be32(magic, connection->structured_replies ? NBD_CHUNK_MAGIC : NBD_SIMPLE_REPLY_MAGIC);

	struct iovec next = {magic + connection->sent_bytes, 1};

	if (channel_send(&connection->channel, &next, 1, 1) == 1) {
		connection->sent_bytes++;
		liveness_note_probe(connection);
	}
}

void replies_send(struct connection *connection)
{
	struct batch batch;

	if (!replies_pending(connection))
		return;
	gather(connection, &batch);

	ssize_t sent = channel_send(&connection->channel, batch.iov, batch.count, batch.bytes);

	if (sent < 0) {
		connection_close(connection);
		return;
	}
	if (sent)
		liveness_note_probe(connection);
	retire(connection, (size_t)sent);
	if (!replies_pending(connection))
		watchdog_forgive(connection);
	else if (channel_full(&connection->channel))
		watchdog_watch(connection);
	else
		loop_yield(connection->server->loop, &connection->send);
}
