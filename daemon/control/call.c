/* The protocol's envelope: from a line to a command, and from its outcome to a line. */
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/control/session.h"

/* Leaves room for those who come to find out what the others are waiting for. */
#define MAX_LENGTHY_CALLS (CONTROL_MAX_CLIENTS / 2)

char *call_format_line(json_t *reply)
{
	char *text = reply ? json_dumps(reply, JSON_COMPACT | CONTROL_JSON_FLAGS) : NULL;
	size_t length = text ? strlen(text) : 0;
	char *line = text ? realloc(text, length + sizeof("\n")) : NULL;

	json_decref(reply);
	if (line)
		memcpy(line + length, "\n", sizeof("\n"));
	else
		free(text);
	return line;
}

char *call_format_failure(const char *message, bool wrong_usage)
{
	return call_format_line(json_pack("{si sb so sb}", "version", CONTROL_PROTOCOL_VERSION,
					  "ok", false, "error", json_text(message), "wrong_usage",
					  wrong_usage));
}

char *call_format_reply(json_t *result)
{
	if (!result)
		return call_format_failure("the server is out of memory", false);
	return call_format_line(json_pack("{si sb so}", "version", CONTROL_PROTOCOL_VERSION, "ok",
					  true, "result", result));
}

void call_answer(struct call *call, char *line)
{
	struct control_session *session = call_session(call);

	assert(session->calling);
	if (call->command && call->command->lengthy)
		session->control->lengthy_calls--;
	json_decref(call->arguments);
	call->arguments = NULL;
	call->command = NULL;
	control_session_answer(session, line);
}

void call_reply(struct call *call, json_t *result)
{
	call_answer(call, call_format_reply(result));
}

PRINTF_LIKE(3, 0)
static void fail(struct call *call, bool wrong_usage, const char *format, va_list args)
{
	struct error error;

	vsnprintf(error.message, sizeof(error.message), format, args);
	call_answer(call, call_format_failure(error.message, wrong_usage));
}

void call_fail(struct call *call, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	fail(call, false, format, args);
	va_end(args);
}

void call_reject(struct call *call, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	fail(call, true, format, args);
	va_end(args);
}

bool call_unpack(struct call *call, const char *format, ...)
{
	json_error_t problem;
	va_list args;

	va_start(args, format);
	int err = json_vunpack_ex(call->arguments, &problem, JSON_STRICT, format, args);
	va_end(args);
	if (err)
		call_reject(call, "wrong arguments for \"%s\": %s", call->command->name,
			    problem.text);
	return !err;
}

void call_fail_no_container(struct call *call, const char *name)
{
	call_fail(call, "there is no container \"%s\"; `ancrctl list` shows them", name);
}

static void run(struct call *call, const struct control_command *command)
{
	struct control *control = call_session(call)->control;

	if (command->lengthy && control->lengthy_calls == MAX_LENGTHY_CALLS) {
		call_fail(call, "%d commands are running already; try again later",
			  MAX_LENGTHY_CALLS);
		return;
	}
	control->lengthy_calls += command->lengthy;
	call->command = command;
	json_object_del(call->arguments, "version");
	json_object_del(call->arguments, "command");
	command->run(call);
}

void call_start(struct call *call, const char *line, size_t length)
{
	json_error_t problem;

	call->arguments = json_loadb(line, length, JSON_REJECT_DUPLICATES, &problem);

	const json_t *version = json_object_get(call->arguments, "version");
	const char *name = json_string_value(json_object_get(call->arguments, "command"));
	const struct control_command *command = name ? control_command_find(name) : NULL;

	if (!call->arguments)
		call_reject(call, "the request is not JSON: %s", problem.text);
	else if (!json_is_integer(version) || !name)
		call_reject(call, "a request is an object with a \"version\" and a \"command\"");
	else if (json_integer_value(version) != CONTROL_PROTOCOL_VERSION)
		call_fail(call,
			  "the server speaks version %d of the control protocol, not %lld; use the "
			  "ancrctl that came with it",
			  CONTROL_PROTOCOL_VERSION, json_integer_value(version));
	else if (!command)
		call_reject(call, "the server has no command \"%s\"", name);
	else
		run(call, command);
}
