/*
 * The two commands of a device's keeper. After the reply the socket leaves the control protocol:
 * `witness` makes it a keeper's channel (export/keeper_channel.h), and `connect` a client's
 * connection.
 */
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "daemon/control/commands.h"
#include "daemon/control/session.h"
#include "daemon/export/clients.h"
#include "daemon/export/keeper_channel.h"
#include "daemon/server/machine.h"
#include "util/log.h"

/* NULL if the call has been answered. */
static const struct volume *named_volume(struct call *call)
{
	const struct volume *volume;
	const char *name;

	if (!call_unpack(call, "{ss}", "name", &name))
		return NULL;
	volume = server_find_volume(call->server, name);
	if (!volume)
		call_fail_no_container(call, name);
	return volume;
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

static void warn_unless_io_flusher(struct control *control, const char *name)
{
	if (!control->has_attached && !machine_is_io_flusher())
		log_warning("container \"%s\" is being attached, but the kernel refused "
			    "PR_SET_IO_FLUSHER, so writes to a device can hang when memory is "
			    "short; give ancrd CAP_SYS_RESOURCE",
			    name);
	control->has_attached = true;
}

void control_keeper_channel(struct call *call)
{
	struct control *control = call_session(call)->control;
	const struct volume *volume = named_volume(call);

	if (!volume)
		return;
	if (keeper_is_connected(volume->export)) {
		call_fail(call, "\"%s\" is already attached", volume->container->name);
	} else if (keepers_connected(call->server->exports) == KEEPER_CHANNELS_MAX) {
		call_fail(call, "%d containers are attached, which is the limit",
			  KEEPER_CHANNELS_MAX);
	} else {
		int fd = take_socket(call);

		if (fd < 0)
			return;
		warn_unless_io_flusher(control, volume->container->name);
		keeper_channel_add(volume->export, fd);
	}
}

void control_connect(struct call *call)
{
	struct exports *exports = call->server->exports;
	const struct volume *volume = named_volume(call);
	struct client_name writer;

	if (!volume)
		return;
	/* A device that came back read-only would fail its writes. This way it waits. */
	if (export_has_other_writer(volume->export, &(struct export_client){.device = true},
				    &writer)) {
		call_fail(call, EXCLUSION_FORMAT "; `ancrctl disconnect` hangs up on that",
			  writer.text);
		return;
	}

	int fd = take_socket(call);

	if (fd >= 0)
		exports_adopt(exports, fd);
}
