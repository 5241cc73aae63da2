/*
 * A client's socket, with or without TLS, and the bytes received from it that are not yet parsed.
 * An idle channel has only a narrow buffer. While more is arriving than fits there, it borrows a
 * wide one, and payloads go straight to their place.
 */
#pragma once

#include <sys/uio.h>

#include "daemon/nbd/recv_batching.h"
#include "util/buffer.h"
#include "util/loop.h"

#define CHANNEL_NARROW_BYTES (8 * KIB)
#define CHANNEL_WIDE_BYTES (256 * KIB)

struct channel {
	/* The caller sets these before channel_open(). The rest starts zeroed. */
	struct loop *loop;
	struct buffer_pool *wide_buffers;
	struct task *readable; /* Queued when channel_receive() is worth calling again. */
	struct task *writable; /* Likewise for channel_send(). */
	int fd;
	bool may_batch; /* The kernel can tell what the client has yet to read. */

	struct tls *tls;
	uint64_t moved_bytes; /* Sent and received. */
	struct loop_op input, output;
	uint8_t *next, *end; /* The unparsed bytes. */
	struct buffer *wide; /* Where they lie; NULL for `narrow`. */
	uint8_t *payload;    /* Where the next `payload_left` bytes go; NULL for nowhere. */
	uint32_t payload_left;
	uint32_t asked_bytes; /* By the last receive. */
	bool into_payload;
	bool has_more; /* The last receive hints that another would find bytes waiting. */
	bool fresh;    /* It brought requests, and no large payload. */
	int input_err;
	struct recv_batching batching;
	struct timer batching_delay;
	uint8_t narrow[CHANNEL_NARROW_BYTES];
};

void channel_open(struct channel *channel);

/* Hang up. `readable` or `writable` is queued for each operation that was pending. */
void channel_shut(struct channel *channel);

/* Once channel_busy() is false. */
void channel_close(struct channel *channel);

static inline bool channel_busy(const struct channel *channel)
{
	return channel->input.pending || channel->output.pending;
}

static inline size_t channel_available(const struct channel *channel)
{
	return (size_t)(channel->end - channel->next);
}

/*
 * Get more bytes; fewer than CHANNEL_NARROW_BYTES may be left unparsed. Returns 0 if it is worth
 * parsing again, -EAGAIN if `readable` will be queued, -ESHUTDOWN at their end, or another error.
 */
int channel_receive(struct channel *channel, bool may_widen);

/* The next `length` bytes go to `place`, or are skipped if that is NULL. */
void channel_expect_payload(struct channel *channel, uint8_t *place, uint32_t length);

/* Take what has arrived of the payload. True once it is whole, or if none is expected. */
bool channel_take_payload(struct channel *channel);

/* Returns how many bytes it took, or an error. While channel_full(), `writable` will follow. */
ssize_t channel_send(struct channel *channel, struct iovec *iov, unsigned count, size_t bytes);

static inline bool channel_full(const struct channel *channel)
{
	return channel->output.pending;
}

/* Whether bytes that channel_send() took need another call to reach the socket. */
bool channel_has_backlog(const struct channel *channel);

/* Whether the kernel holds bytes that a TCP peer has not acknowledged, or a local one read. */
bool channel_has_unacknowledged(const struct channel *channel);

/* Go on with the TLS handshake: 0 when done, -EAGAIN, or an error and a message. */
int channel_secure(struct channel *channel, struct error *error);
