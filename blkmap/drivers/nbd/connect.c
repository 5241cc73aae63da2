/* The handshake with a remote NBD server. */
#include "blkmap/drivers/nbd/connect.h"

#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "blkmap/drivers/nbd/identity.h"
#include "blkmap/drivers/nbd/tls.h"
#include "util/countdown.h"
#include "util/units.h"

#define PROBE_INTERVAL_S 10
#define DEAD_PEER_NS (60 * NS_PER_S)
#define SECOND_CLIENT_NS NS_PER_S /* Of silence, before we look for a first client here. */

struct handshake {
	struct nbd_handle *nbd;
	const struct device_config *config;
	struct driver_handle *handle;
	struct error *error;
	struct nbd_uri uri;
	struct remote_tls tls;
	union socket_address peer;
	uint64_t timeout_ns, waited_ns;
};

static uint64_t clock_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * NS_PER_S + now.tv_nsec;
}

static int explain_failure(struct handshake *handshake)
{
	int err = nbd_get_errno() ? nbd_get_errno() : EIO;
	const char *message = nbd_get_error() ? nbd_get_error() : "the server hung up";
	const char *after_function = strstr(message, ": ");

	if (!strncmp(message, "nbd_", 4) && after_function)
		message = after_function + 2;
	error_format(handshake->error, "cannot connect to %s: %s", handshake->config->source,
		     message);
	remote_tls_advise(&handshake->tls, &handshake->uri, handshake->error);
	return -err;
}

/* Keeps the last address that it saw: there is none to ask for after a hang-up. */
static void note_peer(struct handshake *handshake)
{
	getpeername(nbd_aio_get_fd(handshake->nbd), &handshake->peer.any,
		    &(socklen_t){sizeof(handshake->peer)});
}

/* The server's own name for the export is known only at the end, and only from some servers. */
static void identify(struct handshake *handshake)
{
	struct driver_handle *handle = handshake->handle;
	char *asked = nbd_get_export_name(handshake->nbd);
	char *canonical = nbd_get_canonical_export_name(handshake->nbd);

	note_peer(handshake);
	nbd_identify(&handshake->uri, &handshake->peer, asked ? asked : "", handle->identity_v1);
	if (canonical && *canonical)
		nbd_identify(&handshake->uri, &handshake->peer, canonical, handle->identity);
	else
		memcpy(handle->identity, handle->identity_v1, sizeof(handle->identity));
	free(canonical);
	free(asked);
}

/* A reader may share the export with its holder, so it waits its turn. */
static bool is_held_here(struct handshake *handshake)
{
	struct error held;

	if (handshake->config->read_only && !handshake->config->inspect)
		return false;
	identify(handshake);

	int fd = nbd_claim(handshake->handle->identity_v1, &held);

	if (fd >= 0 && handshake->config->inspect) {
		close(fd);
		fd = nbd_mark_reader(handshake->handle->identity_v1);
	}
	if (fd >= 0)
		close(fd);
	if (fd == -EBUSY && handshake->config->inspect)
		error_format(handshake->error,
			     "%s is in use by an ancrd, and does not answer a second client",
			     handshake->config->source);
	else if (fd == -EBUSY)
		*handshake->error = held;
	return fd == -EBUSY;
}

/* Servers refuse one client too many by silence, by hanging up, or for their "policy". */
static int fail(struct handshake *handshake)
{
	int err = explain_failure(handshake);
	bool turned_away = err == -ECONNRESET || err == -EPIPE || err == -EAGAIN ||
			   (err == -EIO && !strstr(handshake->error->message, "gnutls_"));

	return turned_away && is_held_here(handshake) ? -EBUSY : err;
}

/* Time is counted in steps, so that a pause of our own costs the server only one of them. */
static int await_answer(struct handshake *handshake)
{
	struct nbd_handle *nbd = handshake->nbd;
	uint64_t step_ns = countdown_step_ns(handshake->timeout_ns);

	while (nbd_aio_is_connecting(nbd) || nbd_aio_in_flight(nbd) > 0) {
		uint64_t began_ns = clock_ns();
		bool overdue = handshake->waited_ns >= handshake->timeout_ns;

		note_peer(handshake);
		if ((overdue || handshake->waited_ns >= SECOND_CLIENT_NS) &&
		    is_held_here(handshake))
			return -EBUSY;
		if (overdue)
			return error_set(handshake->error, -ETIMEDOUT,
					 "cannot connect to %s: no answer within %s",
					 handshake->config->source,
					 format_duration(handshake->timeout_ns).text);
		if (nbd_poll(nbd, (int)(step_ns / NS_PER_MS) + 1) < 0 && nbd_get_errno() != EINTR)
			return fail(handshake);
		handshake->waited_ns += min_u64(clock_ns() - began_ns, step_ns + NS_PER_MS);
	}
	return 0;
}

/* The bytes at the end that fill no block of the server's minimum size. */
static uint64_t tail_bytes(struct nbd_handle *nbd)
{
	int64_t minimum = nbd_get_block_size(nbd, LIBNBD_SIZE_MINIMUM);

	return minimum > 0 ? nbd_get_size(nbd) % minimum : 0;
}

/*
 * A plain qemu-nbd exits when its first client leaves, but one that only asks does not count.
 * nbd-server tells such a client a size of 0.
 */
static int inspect(struct handshake *handshake)
{
	struct nbd_handle *nbd = handshake->nbd;
	int err = nbd_aio_opt_info(nbd, NBD_NULL_COMPLETION) < 0 ? 0 : await_answer(handshake);

	if (err || (nbd_get_size(nbd) > 0 && !tail_bytes(nbd)))
		return err;
	if (nbd_aio_opt_go(nbd, NBD_NULL_COMPLETION) < 0)
		return fail(handshake);
	err = await_answer(handshake);
	return err || nbd_aio_is_ready(nbd) ? err : fail(handshake);
}

static int negotiate(struct handshake *handshake)
{
	struct nbd_handle *nbd = handshake->nbd;

	if (nbd_set_uri_allow_local_file(nbd, true) < 0 || nbd_set_full_info(nbd, true) < 0 ||
	    nbd_set_opt_mode(nbd, handshake->config->inspect) < 0 ||
	    nbd_add_meta_context(nbd, LIBNBD_CONTEXT_BASE_ALLOCATION) < 0 ||
	    nbd_aio_connect_uri(nbd, handshake->config->source) < 0)
		return fail(handshake);

	int err = await_answer(handshake);

	if (err || nbd_aio_is_ready(nbd))
		return err;
	if (nbd_aio_is_negotiating(nbd))
		return inspect(handshake);
	if (is_held_here(handshake))
		return -EBUSY;
	return error_set(handshake->error, -ECONNRESET, "cannot connect to %s: the server hung up",
			 handshake->config->source);
}

/* Returns an error of the connection. The server's own answer goes to `refusal`: an errno, or 0. */
static int try_read(struct handshake *handshake, uint64_t offset_bytes, uint64_t length_bytes,
		    int *refusal)
{
	struct nbd_handle *nbd = handshake->nbd;
	uint8_t data[64 * KIB];
	int64_t cookie = nbd_aio_pread(nbd, data, min_u64(length_bytes, sizeof(data)), offset_bytes,
				       NBD_NULL_COMPLETION, 0);
	int err = cookie < 0 ? fail(handshake) : await_answer(handshake);

	*refusal = !err && nbd_aio_command_completed(nbd, cookie) < 0 ? nbd_get_errno() : 0;
	return err;
}

/*
 * Some servers take a request for their tail, and some refuse it. Then it is left out. Any error is
 * a refusal, unless a whole block fails too: that server is only failing for now.
 */
static int measure(struct handshake *handshake)
{
	struct nbd_handle *nbd = handshake->nbd;
	int64_t size_bytes = nbd_get_size(nbd);
	int tail_refusal, block_refusal = 0;

	if (size_bytes < 0)
		return error_set(handshake->error, -EOVERFLOW, "%s has an impossible size",
				 handshake->config->source);

	uint64_t bytes = tail_bytes(nbd), whole_bytes = size_bytes - bytes;

	handshake->handle->size_bytes = size_bytes;
	if (whole_bytes && whole_bytes == handshake->config->stored_size_bytes)
		handshake->handle->size_bytes = whole_bytes;
	if (handshake->handle->size_bytes == whole_bytes)
		return 0;
	nbd_set_strict_mode(nbd, nbd_get_strict_mode(nbd) & ~LIBNBD_STRICT_ALIGN);

	int err = try_read(handshake, whole_bytes, bytes, &tail_refusal);

	if (!tail_refusal || (uint64_t)size_bytes == handshake->config->stored_size_bytes)
		return err;
	if (tail_refusal != EINVAL && whole_bytes)
		err = try_read(handshake, 0, nbd_get_block_size(nbd, LIBNBD_SIZE_MINIMUM),
			       &block_refusal);
	if (!block_refusal)
		handshake->handle->size_bytes = whole_bytes;
	return err;
}

/* Lets TCP find out that a machine has vanished, idle or not. A Unix socket refuses, harmlessly. */
static void keep_alive(int fd, uint64_t timeout_ns)
{
	int silence_ms = (int)min_u64(max_u64(timeout_ns, DEAD_PEER_NS) / NS_PER_MS, INT_MAX);

	setsockopt(fd, SOL_SOCKET, SO_KEEPALIVE, &(int){1}, sizeof(int));
	setsockopt(fd, IPPROTO_TCP, TCP_KEEPIDLE, &(int){PROBE_INTERVAL_S}, sizeof(int));
	setsockopt(fd, IPPROTO_TCP, TCP_KEEPINTVL, &(int){PROBE_INTERVAL_S}, sizeof(int));
	setsockopt(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, &silence_ms, sizeof(silence_ms));
}

int nbd_source_connect(struct nbd_handle *nbd, const struct device_config *config,
		       struct driver_handle *handle, struct error *error)
{
	struct handshake handshake = {
		.nbd = nbd,
		.config = config,
		.handle = handle,
		.error = error,
		.timeout_ns = config->timeout_ns ? config->timeout_ns : DEVICE_DEFAULT_TIMEOUT_NS,
	};

	nbd_uri_parse(&handshake.uri, config->source);

	int err = remote_tls_prepare(&handshake.tls, nbd, &handshake.uri, config, error);

	err = err ? err : negotiate(&handshake);
	err = err ? err : remote_tls_confirm(&handshake.tls, nbd, error);
	remote_tls_release(&handshake.tls);
	err = err ? err : measure(&handshake);
	if (err)
		return err;
	handle->tls = handshake.tls.use;
	identify(&handshake);
	keep_alive(nbd_aio_get_fd(nbd), handshake.timeout_ns);
	return 0;
}
