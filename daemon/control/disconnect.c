/* The `disconnect` command. It waits for the last requests, so that `delete` can follow. */
#include <stdlib.h>

#include "daemon/control/commands.h"
#include "daemon/export/clients.h"
#include "util/log.h"

#define POLL_NS (5 * NS_PER_MS)
#define PATIENCE_NS (3 * NS_PER_S)

struct disconnection {
	struct call *call;
	const char *name;
	struct dismissal dismissal;
	uint64_t deadline_ns;
	struct timer poll;
};

static void answer(const struct disconnection *disconnection, bool unfinished)
{
	unsigned count = disconnection->dismissal.sessions;
	const char *warning = NULL;
	struct error message;

	if (count)
		error_format(&message, "Closed %u connection%s to \"%s\".", count,
			     count == 1 ? "" : "s", disconnection->name);
	else
		error_format(&message, "\"%s\" has no clients.", disconnection->name);
	if (unfinished)
		warning =
			"some of their requests still wait for a backend; the container is in use "
			"until those end";
	else if (disconnection->dismissal.device)
		warning = "the attached device reconnects by itself; `ancrctl detach` removes it";
	call_reply(disconnection->call,
		   json_pack("{so so si}", "message", json_text(message.message), "warning",
			     json_text(warning), "connections", count));
}

/* The container is looked up each time, since another command may delete it. */
static void answer_once_gone(struct timer *timer)
{
	struct disconnection *disconnection = container_of(timer, struct disconnection, poll);
	struct server *server = disconnection->call->server;
	const struct volume *volume = server_find_volume(server, disconnection->name);
	bool unfinished = volume && export_dismissed_sessions(volume->export);

	if (unfinished && loop_now_ns(&server->loop) < disconnection->deadline_ns) {
		loop_arm(&server->loop, timer, POLL_NS);
		return;
	}
	answer(disconnection, unfinished);
	free(disconnection);
}

void control_disconnect(struct call *call)
{
	struct loop *loop = &call->server->loop;
	const char *name, *who = NULL;

	if (!call_unpack(call, "{ss s?s}", "name", &name, "client", &who))
		return;

	const struct volume *volume = server_find_volume(call->server, name);

	if (!volume) {
		call_fail_no_container(call, name);
		return;
	}

	struct dismissal dismissal = export_dismiss(volume->export, who);

	if (who && !dismissal.sessions) {
		call_fail(call,
			  "container \"%s\" has no client \"%s\"; give a process ID or an address "
			  "that `ancrctl list` shows",
			  name, who);
		return;
	}
	if (dismissal.sessions)
		log_info("container \"%s\": disconnected %s on request", name,
			 who ? who : "all clients");

	struct disconnection *disconnection = malloc(sizeof(*disconnection));

	if (!disconnection) {
		call_reply(call, NULL);
		return;
	}
	*disconnection = (struct disconnection){.call = call,
						.name = name,
						.dismissal = dismissal,
						.deadline_ns = loop_now_ns(loop) + PATIENCE_NS,
						.poll.fire = answer_once_gone};
	loop_arm(loop, &disconnection->poll, 0);
}
