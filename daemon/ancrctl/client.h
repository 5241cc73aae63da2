/*
 * ancrctl's end of the control socket. Functions return 0, or a negative errno and a message;
 * only wrong usage gives -EINVAL. Those that take JSON arguments take them over.
 */
#pragma once

#include <jansson.h>

#include "util/error.h"

#define CLIENT_DEFAULT_TIMEOUT_NS (5 * NS_PER_S)

struct client {
	const char *path;
	uint64_t timeout_ns; /* For a sign of life. A command itself may take any time. */
	int fd;		     /* -1 while not connected. */
	char *buffer;
	size_t size, start, scanned, end; /* What is unread, and how much of it has no newline. */
};

uint64_t client_now_ns(void);

/* Run a command, connecting first if need be. `*result` is the caller's to release. */
int client_call(struct client *client, const char *command, json_t *arguments, json_t **result,
		struct error *error);

/* Wait until a time, or until client_interrupted(), and keep the connection open meanwhile. */
int client_sleep_until(struct client *client, uint64_t deadline_ns, struct error *error);

void client_close(struct client *client);

/* From now on SIGINT, SIGTERM and SIGHUP only make client_interrupted() true. */
void client_catch_signals(void);
bool client_interrupted(void);

/* The steps of client_call(), for callers that have more to do than wait. */
int client_connect(struct client *client, struct error *error);
int client_greet(struct client *client,
		 struct error *error); /* Connect, and hear from the server. */
int client_send(struct client *client, const char *command, json_t *arguments, struct error *error);
int client_receive(struct client *client, uint64_t wait_ns, json_t **line,
		   struct error *error); /* -ETIMEDOUT if none came. */
int client_unwrap(json_t *reply, json_t **result, struct error *error); /* Takes over the reply. */
