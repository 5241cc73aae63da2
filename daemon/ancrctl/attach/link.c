/* The control commands `witness` and `connect`, after whose replies the socket changes its use. */
#include "daemon/ancrctl/attach/link.h"

#include <errno.h>
#include <fcntl.h>
#include <jansson.h>
#include <libnbd.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "daemon/control/protocol.h"
#include "daemon/nbd/protocol.h"
#include "util/json.h"
#include "util/socket.h"

#define PATIENCE_S 30

/* A byte at a time, since what follows the line is not ours. NULL at the end, or for nonsense. */
static json_t *read_line(int fd)
{
	char line[2 * sizeof(struct error)];

	for (size_t length = 0; length < sizeof(line); length++) {
		if (TEMP_FAILURE_RETRY(read(fd, line + length, 1)) != 1)
			break;
		if (line[length] == '\n')
			return json_loadb(line, length, 0, NULL);
	}
	return NULL;
}

static bool send_request(int fd, const char *command, const char *container)
{
	json_t *request = json_pack("{si ss so}", "version", CONTROL_PROTOCOL_VERSION, "command",
				    command, "name", json_text(container));
	char *text = request ? json_dumps(request, 0) : NULL;
	bool sent = text && send(fd, text, strlen(text), MSG_NOSIGNAL) == (ssize_t)strlen(text) &&
		    send(fd, "\n", 1, MSG_NOSIGNAL) == 1;

	free(text);
	json_decref(request);
	return sent;
}

static int call(const struct link_target *target, const char *command, struct error *error)
{
	int fd = socket_connect_unix(target->control_path, error);
	const char *refusal;
	json_t *reply;

	if (fd < 0)
		return fd;
	setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){.tv_sec = PATIENCE_S},
		   sizeof(struct timeval));
	reply = send_request(fd, command, target->container) ? read_line(fd) : NULL;
	refusal = reply ? json_string_value(json_object_get(reply, "error"))
			: "the server does not answer";
	if (refusal) {
		close(fd);
		fd = error_set(error, -EIO, "%s", refusal);
	}
	json_decref(reply);
	return fd;
}

int link_open_channel(const struct link_target *target, struct error *error)
{
	return call(target, "witness", error);
}

struct news link_news(int channel)
{
	json_t *line = read_line(channel);
	json_t *size = json_object_get(line, "size_bytes");
	struct news news = {NEWS_CRASH, json_integer_value(size),
			    json_integer_value(json_object_get(line, "place"))};

	if (json_is_integer(size))
		news.kind = NEWS_SIZE;
	else if (json_is_true(json_object_get(line, "clean")))
		news.kind = NEWS_CLEAN_STOP;
	json_decref(line);
	return news;
}

static uint16_t flags_of(struct nbd_handle *nbd)
{
	return NBD_FLAG_HAS_FLAGS | (nbd_is_read_only(nbd) > 0 ? NBD_FLAG_READ_ONLY : 0) |
	       (nbd_can_flush(nbd) > 0 ? NBD_FLAG_SEND_FLUSH : 0) |
	       (nbd_can_fua(nbd) > 0 ? NBD_FLAG_SEND_FUA : 0) |
	       (nbd_can_trim(nbd) > 0 ? NBD_FLAG_SEND_TRIM : 0) |
	       (nbd_can_zero(nbd) > 0 ? NBD_FLAG_SEND_WRITE_ZEROES : 0) |
	       (nbd_can_multi_conn(nbd) > 0 ? NBD_FLAG_CAN_MULTI_CONN : 0);
}

/* libnbd gets a duplicate of the socket, and closes that without a word to the server. */
static int shake_hands(int fd, const char *container, uint16_t *export_flags, struct error *error)
{
	struct nbd_handle *nbd = nbd_create();
	int status = nbd ? nbd_set_export_name(nbd, container) : -1;
	int err = 0;

	/* The kernel understands only simple replies. */
	if (status >= 0)
		status = nbd_set_request_structured_replies(nbd, false);
	if (status >= 0)
		status = nbd_aio_connect_socket(nbd, fcntl(fd, F_DUPFD_CLOEXEC, 0));
	while (status >= 0 && nbd_aio_is_connecting(nbd) &&
	       (status = nbd_poll(nbd, PATIENCE_S * 1000)) > 0)
		continue;

	if (status >= 0 && nbd_aio_is_ready(nbd))
		*export_flags = flags_of(nbd);
	else
		err = error_set(error, -EIO, "the NBD handshake failed: %s",
				status < 0 ? nbd_get_error() : "the server does not answer");
	nbd_close(nbd);
	return err;
}

int link_export(const struct link_target *target, uint16_t *export_flags, struct error *error)
{
	int fd = call(target, "connect", error);
	int err = fd < 0 ? fd : shake_hands(fd, target->container, export_flags, error);

	if (err) {
		if (fd >= 0)
			close(fd);
		return err;
	}
	/* The kernel would take a receive timeout on an idle socket for its death. */
	setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &(struct timeval){0}, sizeof(struct timeval));
	return fd;
}
