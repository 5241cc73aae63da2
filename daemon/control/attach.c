/*
 * The two commands of a device's keeper. After the reply the socket leaves the control protocol:
 * `witness` makes it a channel (server/keeper_channel.h), and `connect` an NBD connection.
 */
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "daemon/control/commands.h"
#include "daemon/control/session.h"
#include "daemon/nbd/server.h"

/* NULL if the call has been answered. */
static const struct container *named_container(struct call *call)
{
	const struct volume *volume;
	const char *name;

	if (!call_unpack(call, "{ss}", "name", &name))
		return NULL;
	volume = server_find_volume(call->server, name);
	if (!volume)
		call_fail_no_container(call, name);
	return volume ? volume->container : NULL;
}

/* Answer the call and end its session. Returns the socket, or -1 if the client has gone. */
static int take_socket(struct call *call)
{
	char *reply = call_format_reply(json_object());
	int fd = reply ? dup(call_session(call)->fd) : -1;

	if (fd >= 0 &&
	    send(fd, reply, strlen(reply), MSG_DONTWAIT | MSG_NOSIGNAL) != (ssize_t)strlen(reply)) {
		close(fd);
		fd = -1;
	}
	free(reply);
	call_answer(call, NULL);
	return fd;
}

void control_keeper_channel(struct call *call)
{
	struct keeper_channels *keepers = &call->server->keepers;
	const struct container *container = named_container(call);

	if (!container)
		return;
	if (keeper_is_connected(keepers, container)) {
		call_fail(call, "\"%s\" is already attached", container->name);
	} else if (keepers->count == KEEPER_CHANNELS_MAX) {
		call_fail(call, "%d containers are attached, which is the limit",
			  KEEPER_CHANNELS_MAX);
	} else {
		int fd = take_socket(call);

		if (fd >= 0)
			keeper_channel_add(keepers, container, fd);
	}
}

void control_connect(struct call *call)
{
	struct nbd_server *nbd = call->server->nbd;
	int fd = named_container(call) ? take_socket(call) : -1;

	if (fd >= 0)
		nbd_server_adopt(nbd, fd);
}
