/*
 * A TLS session. Small replies share a record, and small records share a system call.
 *
 * GnuTLS cannot resume a half-sent record once the client has asked for a key update. So after the
 * handshake it never hears that the socket is full: what does not fit waits here, as the backlog.
 */
#include "daemon/nbd/tls.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#include "daemon/nbd/credentials.h"

#define RECORD_BYTES (16 * KIB)
#define BACKLOG_BYTES (RECORD_BYTES + KIB) /* With its framing, and a key update before it. */
#define LOOKAHEAD_BYTES (4 * KIB)
#define MAX_HANDSHAKE_BYTES (48 * KIB)

struct tls {
	gnutls_session_t session;
	int fd;
	bool established;
	bool socket_empty;
	uint8_t *backlog; /* NULL while there is none. */
	size_t backlog_bytes;
	size_t start, end;
	uint8_t lookahead[LOOKAHEAD_BYTES];
};

static ssize_t receive_raw(struct tls *tls, void *data, size_t length)
{
	ssize_t bytes = recv(tls->fd, data, length, MSG_DONTWAIT);

	tls->socket_empty = bytes < 0 && errno == EAGAIN;
	return bytes;
}

/* GnuTLS asks for each record's header and body apart. */
static ssize_t pull(gnutls_transport_ptr_t transport, void *data, size_t length)
{
	struct tls *tls = transport;

	if (tls->start == tls->end) {
		if (length >= LOOKAHEAD_BYTES)
			return receive_raw(tls, data, length);

		ssize_t bytes = receive_raw(tls, tls->lookahead, LOOKAHEAD_BYTES);

		if (bytes <= 0)
			return bytes;
		tls->start = 0;
		tls->end = (size_t)bytes;
	}
	length = min_u64(length, tls->end - tls->start);
	memcpy(data, tls->lookahead + tls->start, length);
	tls->start += length;
	return (ssize_t)length;
}

static ssize_t send_raw(const struct tls *tls, const struct iovec *iov, size_t count)
{
	const struct msghdr message = {.msg_iov = (struct iovec *)iov, .msg_iovlen = count};

	return sendmsg(tls->fd, &message, MSG_DONTWAIT | MSG_NOSIGNAL);
}

/* Like send_raw(), but a full socket takes 0 bytes. */
static ssize_t send_what_fits(const struct tls *tls, const struct iovec *iov, size_t count)
{
	ssize_t sent = send_raw(tls, iov, count);

	return sent < 0 && (errno == EAGAIN || errno == EINTR) ? 0 : sent;
}

static bool add_to_backlog(struct tls *tls, const uint8_t *data, size_t length)
{
	if (!tls->backlog)
		tls->backlog = malloc(BACKLOG_BYTES);
	if (!tls->backlog || length > BACKLOG_BYTES - tls->backlog_bytes) {
		errno = ENOBUFS;
		return false;
	}
	memcpy(tls->backlog + tls->backlog_bytes, data, length);
	tls->backlog_bytes += length;
	return true;
}

static int send_backlog(struct tls *tls)
{
	ssize_t sent = send_what_fits(tls, &(struct iovec){tls->backlog, tls->backlog_bytes}, 1);

	if (sent < 0)
		return -EPIPE;
	tls->backlog_bytes -= (size_t)sent;
	memmove(tls->backlog, tls->backlog + sent, tls->backlog_bytes);
	if (!tls->backlog_bytes) {
		free(tls->backlog);
		tls->backlog = NULL;
	}
	return 0;
}

static ssize_t push(gnutls_transport_ptr_t transport, const giovec_t *iov, int count)
{
	struct tls *tls = transport;

	if (!tls->established)
		return send_raw(tls, iov, (size_t)count);

	ssize_t sent = tls->backlog ? 0 : send_what_fits(tls, iov, (size_t)count);
	size_t total = 0;

	if (sent < 0)
		return sent;
	for (size_t skip = (size_t)sent; count--; iov++) {
		size_t gone = (size_t)min_u64(skip, iov->iov_len);

		if (gone < iov->iov_len &&
		    !add_to_backlog(tls, (const uint8_t *)iov->iov_base + gone,
				    iov->iov_len - gone))
			return -1;
		skip -= gone;
		total += iov->iov_len;
	}
	return (ssize_t)total;
}

struct tls *tls_create(const struct credentials *credentials, int fd)
{
	struct tls *tls = calloc(1, sizeof(*tls));

	if (!tls)
		return NULL;
	if (gnutls_init(&tls->session, GNUTLS_SERVER | GNUTLS_NONBLOCK | GNUTLS_NO_TICKETS)) {
		free(tls);
		return NULL;
	}
	if (credentials_apply(credentials, tls->session)) {
		tls_destroy(tls);
		return NULL;
	}
	tls->fd = fd;
	gnutls_transport_set_ptr(tls->session, tls);
	gnutls_transport_set_pull_function(tls->session, pull);
	gnutls_transport_set_vec_push_function(tls->session, push);
	gnutls_handshake_set_timeout(tls->session, 0); /* The watchdog keeps the time. */
	gnutls_handshake_set_max_packet_length(tls->session, MAX_HANDSHAKE_BYTES);
	return tls;
}

void tls_destroy(struct tls *tls)
{
	if (!tls)
		return;
	gnutls_deinit(tls->session);
	free(tls->backlog);
	free(tls);
}

static int describe_failure(const struct tls *tls, int status, struct error *error)
{
	gnutls_datum_t text;

	if (status == GNUTLS_E_FATAL_ALERT_RECEIVED)
		return error_set(error, -EPROTO, "the client says: %s",
				 gnutls_alert_get_name(gnutls_alert_get(tls->session)));
	if (status != GNUTLS_E_CERTIFICATE_VERIFICATION_ERROR ||
	    gnutls_certificate_verification_status_print(
		    gnutls_session_get_verify_cert_status(tls->session), GNUTLS_CRT_X509, &text, 0))
		return error_set(error, -EPROTO, "%s", gnutls_strerror(status));
	error_format(error, "%s", (const char *)text.data);
	gnutls_free(text.data);
	return -EPROTO;
}

int tls_handshake(struct tls *tls, struct error *error)
{
	tls->socket_empty = false;

	int status = gnutls_handshake(tls->session);

	if (status == GNUTLS_E_SUCCESS) {
		tls->established = true;
		return 0;
	}
	/* Unless the socket ran dry, it is full, or else writable and we are back next turn. */
	if (!gnutls_error_is_fatal(status))
		return tls->socket_empty ? POLLIN : POLLOUT;
	gnutls_alert_send_appropriate(tls->session, status);
	return describe_failure(tls, status, error);
}

ssize_t tls_receive(struct tls *tls, uint8_t *data, size_t length)
{
	size_t filled = 0;
	ssize_t status;

	tls->socket_empty = false;
	do {
		status = gnutls_record_recv(tls->session, data + filled, length - filled);
		filled += status > 0 ? (size_t)status : 0;
	} while (status > 0 && filled < length);

	if (filled)
		return (ssize_t)filled;
	if (status == 0 || status == GNUTLS_E_PREMATURE_TERMINATION)
		return 0;
	if (status == GNUTLS_E_REHANDSHAKE || gnutls_error_is_fatal((int)status))
		return -EPROTO;
	/* A record without data, such as a key update, also ends the call. */
	return tls->socket_empty ? -EAGAIN : -EINTR;
}

bool tls_drained(const struct tls *tls)
{
	return tls->socket_empty;
}

ssize_t tls_send(struct tls *tls, const struct iovec *iov, unsigned count)
{
	size_t room = min_u64(RECORD_BYTES, gnutls_record_get_max_size(tls->session));
	size_t taken = 0, skip = 0;
	int err = tls->backlog ? send_backlog(tls) : 0;

	while (!err && !tls->backlog && count) {
		uint8_t record[RECORD_BYTES];
		size_t length = 0;

		while (count && length < room) {
			size_t part = min_u64(iov->iov_len - skip, room - length);

			memcpy(record + length, (const uint8_t *)iov->iov_base + skip, part);
			length += part;
			skip += part;
			if (skip == iov->iov_len) {
				iov++;
				count--;
				skip = 0;
			}
		}
		err = gnutls_record_send(tls->session, record, length) < 0 ? -EPIPE : 0;
		taken += length;
	}
	return err ? err : (ssize_t)taken;
}

bool tls_has_backlog(const struct tls *tls)
{
	return tls->backlog;
}

void tls_say_goodbye(struct tls *tls)
{
	bool may = tls->established && !tls->backlog;

	tls->established = false; /* So that no backlog comes of it. */
	if (may)
		gnutls_bye(tls->session, GNUTLS_SHUT_WR);
}
