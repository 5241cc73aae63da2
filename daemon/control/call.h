/*
 * One request on the control socket, as its command sees it. A new command is a function and a row
 * in commands.c. It answers exactly once, at once or later, with call_reply() or call_fail();
 * the call and its arguments live until then, even if the client has gone.
 */
#pragma once

#include "daemon/server/server.h"
#include "util/json.h"

struct call;

struct control_command {
	const char *name;
	void (*run)(struct call *call);
	bool lengthy; /* May wait without bound, so only some of the clients may run one. */
	int variant;  /* For a function that serves several rows. */
};

struct call {
	struct server *server;
	const struct control_command *command;
	json_t *arguments; /* The request, less its version and command. */
};

const struct control_command *control_command_find(const char *name);

/*
 * json_unpack() on the arguments, refusing any that `format` does not name. On false the call has
 * been answered.
 */
bool call_unpack(struct call *call, const char *format, ...);

/* Takes over `result`, an object. NULL, as from a failed json_pack(), reports a lack of memory. */
void call_reply(struct call *call, json_t *result);

void call_fail(struct call *call, const char *format, ...) PRINTF_LIKE(2, 3);
void call_reject(struct call *call, const char *format, ...) PRINTF_LIKE(2, 3); /* Wrong usage. */
void call_fail_no_container(struct call *call, const char *name);

/*
 * The two halves of call_reply(), for results that are too long to print on the loop. The first
 * runs on any thread and makes a line, or NULL. The second takes it over.
 */
char *call_format_reply(json_t *result);
void call_answer(struct call *call, char *line);
