/*
 * A client's request, from its header to the last byte of its reply. Each is reserved, if only for
 * itself, so credit bounds the number of commands too. command.c takes them in, and reply.c answers
 * them.
 */
#pragma once

#include "daemon/nbd/connection.h"
#include "daemon/nbd/protocol.h"

/* A status reserves this much scratch, for the extents in wire form. */
#define STATUS_REPLY_BYTES (ALLOCATION_MAX_RUNS * NBD_EXTENT_BYTES)

struct request_header {
	uint16_t flags;
	uint16_t type;
	uint32_t length_bytes;
	uint64_t cookie;
	uint64_t offset_bytes;
};

struct nbd_command {
	struct list link; /* Among the replies, or the spares. */
	struct connection *connection;
	struct request_header header;

	/* The reply: a head, then a body, which is the request's data if `body` is NULL. */
	uint8_t head_bytes;
	uint8_t head[NBD_CHUNK_HEADER_BYTES + sizeof(uint64_t)];
	uint32_t body_bytes;
	const uint8_t *body;

	struct session_request request;
};

/* Start the requests that have arrived. True if it takes more bytes to go on. */
bool commands_parse(struct connection *connection);

/* It must be on no list, and not running. */
void command_free(struct nbd_command *command);

/* Queue the reply. `err` is the cache's, and does not matter for a command that was refused. */
void reply_queue(struct nbd_command *command, int err);

/* Send as many replies as the socket takes, and free their commands. */
void replies_send(struct connection *connection);

/* See that some bytes go out: if no reply is ready, then one of the next reply's magic number. */
void replies_probe(struct connection *connection);

static inline bool replies_pending(const struct connection *connection)
{
	return !list_empty(&connection->replies) || channel_has_backlog(&connection->channel);
}
