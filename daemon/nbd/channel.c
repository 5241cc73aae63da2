/*
 * A plain channel waits with a receive, so that waking and reading are one step. One with TLS waits
 * with a poll. Neither waits while it holds a wide buffer.
 */
#include "daemon/nbd/channel.h"

#include <errno.h>
#include <linux/sockios.h>
#include <poll.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "daemon/nbd/tls.h"

/* Below this, copying a payload costs less than a system call of its own. */
#define DIRECT_PAYLOAD_BYTES (32 * KIB)

static void note_received(struct channel *channel, ssize_t result)
{
	channel->has_more =
		channel->tls ? !tls_drained(channel->tls) : result == (ssize_t)channel->asked_bytes;
	channel->fresh = result > 0 && !channel->into_payload;
	if (result <= 0) {
		if (result != -EAGAIN && result != -EINTR)
			channel->input_err = result ? (int)result : -ESHUTDOWN;
		return;
	}
	channel->moved_bytes += (size_t)result;
	if (channel->into_payload) {
		channel->payload += result;
		channel->payload_left -= (uint32_t)result;
	} else {
		channel->end += result;
	}
}

static void input_done(struct loop_op *op, int result)
{
	struct channel *channel = container_of(op, struct channel, input);

	if (channel->tls)
		channel->has_more = true;
	else
		note_received(channel, result);
	loop_defer(channel->loop, channel->readable);
}

static void output_done(struct loop_op *op, int result)
{
	struct channel *channel = container_of(op, struct channel, output);

	loop_defer(channel->loop, channel->writable);
}

static void batching_delay_over(struct timer *timer)
{
	struct channel *channel = container_of(timer, struct channel, batching_delay);

	channel->has_more = true;
	loop_defer(channel->loop, channel->readable);
}

void channel_open(struct channel *channel)
{
	channel->batching_delay.fire = batching_delay_over;
	channel->input.done = input_done;
	channel->output.done = output_done;
	channel->next = channel->end = channel->narrow;
}

void channel_shut(struct channel *channel)
{
	if (channel->tls)
		tls_say_goodbye(channel->tls);
	/* Not for reading too, which would make TCP answer more requests with a reset. */
	shutdown(channel->fd, SHUT_WR);
	timer_cancel(&channel->batching_delay);
	loop_cancel(channel->loop, &channel->input);
	loop_cancel(channel->loop, &channel->output);
}

void channel_close(struct channel *channel)
{
	buffer_put(channel->wide);
	tls_destroy(channel->tls);
	close(channel->fd);
}

/* Move the unparsed bytes to the front of a buffer, and return the room behind them. */
static uint32_t make_room(struct channel *channel, bool wide)
{
	struct buffer *old = channel->wide;
	size_t kept = channel_available(channel);

	assert(kept < CHANNEL_NARROW_BYTES);
	if (!wide)
		channel->wide = NULL;
	else if (!old)
		channel->wide = buffer_get(channel->wide_buffers, CHANNEL_WIDE_BYTES);
	channel->next =
		memmove(channel->wide ? channel->wide->data : channel->narrow, channel->next, kept);
	channel->end = channel->next + kept;
	if (!wide)
		buffer_put(old);
	return (uint32_t)((channel->wide ? CHANNEL_WIDE_BYTES : CHANNEL_NARROW_BYTES) - kept);
}

/* Choose where the next receive goes. */
static uint8_t *aim(struct channel *channel, bool may_widen)
{
	/* One large payload suggests another, of which little should pass through a buffer. */
	bool after_large_payload = channel->into_payload;

	channel->into_payload = channel->payload && channel->payload_left >= DIRECT_PAYLOAD_BYTES;
	channel->asked_bytes =
		make_room(channel, may_widen && channel->has_more && !channel->into_payload &&
					   !after_large_payload);
	if (!channel->into_payload)
		return channel->end;
	channel->asked_bytes = channel->payload_left;
	return channel->payload;
}

static ssize_t receive_now(struct channel *channel, uint8_t *place, size_t length)
{
	if (channel->tls)
		return tls_receive(channel->tls, place, length);

	ssize_t bytes = recv(channel->fd, place, length, MSG_DONTWAIT);

	return bytes < 0 ? -errno : bytes;
}

static bool begin_batching(struct channel *channel)
{
	if (!channel->may_batch || !channel->fresh || channel->into_payload ||
	    !batching_is_affordable(&channel->batching) ||
	    !batching_decide(&channel->batching, channel_has_unacknowledged(channel),
			     loop_now_ns(channel->loop)))
		return false;
	loop_arm(channel->loop, &channel->batching_delay, BATCHING_DELAY_NS);
	return true;
}

int channel_receive(struct channel *channel, bool may_widen)
{
	if (channel->input.pending || timer_armed(&channel->batching_delay))
		return -EAGAIN;
	if (channel->input_err)
		return channel->input_err;

	uint8_t *place = aim(channel, may_widen);

	if (channel->has_more) {
		note_received(channel, receive_now(channel, place, channel->asked_bytes));
		return 0;
	}
	if (begin_batching(channel))
		return -EAGAIN;
	if (channel->tls)
		loop_poll(channel->loop, &channel->input, channel->fd, POLLIN);
	else
		loop_recv(channel->loop, &channel->input, channel->fd, place, channel->asked_bytes);
	return -EAGAIN;
}

void channel_expect_payload(struct channel *channel, uint8_t *place, uint32_t length)
{
	channel->payload = place;
	channel->payload_left = length;
}

bool channel_take_payload(struct channel *channel)
{
	uint32_t bytes = (uint32_t)min_u64(channel_available(channel), channel->payload_left);

	if (channel->payload && bytes)
		channel->payload = mempcpy(channel->payload, channel->next, bytes);
	channel->next += bytes;
	channel->payload_left -= bytes;
	return !channel->payload_left;
}

static void await_room(struct channel *channel)
{
	if (!channel->output.pending)
		loop_poll(channel->loop, &channel->output, channel->fd, POLLOUT);
}

static ssize_t send_plain(int fd, struct iovec *iov, unsigned count)
{
	const struct msghdr message = {.msg_iov = iov, .msg_iovlen = count};
	ssize_t bytes = sendmsg(fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL);

	if (bytes >= 0)
		return bytes;
	return errno == EAGAIN || errno == EINTR ? 0 : -errno;
}

ssize_t channel_send(struct channel *channel, struct iovec *iov, unsigned count, size_t bytes)
{
	ssize_t sent = channel->tls ? tls_send(channel->tls, iov, count)
				    : send_plain(channel->fd, iov, count);

	if (sent < 0)
		return sent;
	channel->moved_bytes += (size_t)sent;
	if ((size_t)sent < bytes || channel_has_backlog(channel))
		await_room(channel);
	return sent;
}

bool channel_has_backlog(const struct channel *channel)
{
	return channel->tls && tls_has_backlog(channel->tls);
}

bool channel_has_unacknowledged(const struct channel *channel)
{
	int bytes = 0;

	/* A FIN counts as one byte. */
	return ioctl(channel->fd, SIOCOUTQ, &bytes) == 0 && bytes > 1;
}

int channel_secure(struct channel *channel, struct error *error)
{
	int events = tls_handshake(channel->tls, error);

	if (events <= 0) {
		channel->has_more = true; /* TLS may have read ahead. */
		return events;
	}
	if (events == POLLOUT)
		await_room(channel);
	else if (!channel->input.pending)
		loop_poll(channel->loop, &channel->input, channel->fd, POLLIN);
	return -EAGAIN;
}
