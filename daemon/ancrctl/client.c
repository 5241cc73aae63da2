/*
 * A slow command and a stuck server look the same on one connection. So a command is sent only to
 * a server that has just answered, and while it runs a second connection asks for signs of life.
 */
#include "daemon/ancrctl/client.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

#include "daemon/control/protocol.h"
#include "util/json.h"
#include "util/socket.h"
#include "util/units.h"

#define MAX_LINE_BYTES (256 * MIB)
#define PROBE_AFTER_NS NS_PER_S
#define NAP_NS (100 * NS_PER_MS)

static volatile sig_atomic_t interrupted;

static void note_signal(int number)
{
	interrupted = true;
}

void client_catch_signals(void)
{
	const struct sigaction action = {.sa_handler = note_signal, .sa_flags = SA_RESTART};

	sigaction(SIGINT, &action, NULL);
	sigaction(SIGTERM, &action, NULL);
	if (signal(SIGHUP, SIG_IGN) != SIG_IGN) /* Under nohup it stays ignored. */
		sigaction(SIGHUP, &action, NULL);
}

bool client_interrupted(void)
{
	return interrupted;
}

uint64_t client_now_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

static struct timespec time_until(uint64_t deadline_ns)
{
	uint64_t ns = deadline_ns - min_u64(deadline_ns, client_now_ns());

	return (struct timespec){(time_t)(ns / NS_PER_S), (long)(ns % NS_PER_S)};
}

static int no_answer(const struct client *client, struct error *error)
{
	return error_set(error, -ETIMEDOUT,
			 "ancrd at %s did not answer within %s; it may be stopped or overloaded "
			 "(--control-timeout waits longer)",
			 client->path, format_duration(client->timeout_ns).text);
}

static int hung_up(const struct client *client, struct error *error)
{
	return error_set(error, -ECONNRESET,
			 "ancrd at %s closed the connection; it may have stopped", client->path);
}

static int explain_connect(const struct client *client, int cause, struct error *error)
{
	switch (cause) {
	case ENOENT:
		return error_set(error, -ENOENT,
				 "ancrd is not running: there is no socket %s; start it, or name "
				 "its socket with --control or $ANCR_CONTROL",
				 client->path);
	case ECONNREFUSED:
		return error_set(error, -ECONNREFUSED,
				 "ancrd is not running: nothing listens on %s", client->path);
	case EACCES:
		return error_set(error, -EACCES,
				 "cannot connect to %s: permission denied; run ancrctl as the user "
				 "that runs ancrd",
				 client->path);
	case EAGAIN:
		return no_answer(client, error);
	default:
		return error_set(error, -EIO, "cannot connect to %s: %s", client->path,
				 strerror(cause));
	}
}

int client_connect(struct client *client, struct error *error)
{
	struct sockaddr_un address = {.sun_family = AF_UNIX};
	struct timeval patience = {(time_t)(client->timeout_ns / NS_PER_S),
				   (suseconds_t)(client->timeout_ns % NS_PER_S / NS_PER_US)};

	if (socket_check_path(client->path, error))
		return -EINVAL;
	memcpy(address.sun_path, client->path, strlen(client->path));

	/* The timeout also bounds connect(), which waits while the server's backlog is full. */
	client->fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	if (client->fd >= 0 &&
	    !setsockopt(client->fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience)) &&
	    !connect(client->fd, (struct sockaddr *)&address, sizeof(address)))
		return 0;

	int err = explain_connect(client, errno, error);

	client_close(client);
	return err;
}

void client_close(struct client *client)
{
	if (client->fd >= 0)
		close(client->fd);
	free(client->buffer);
	*client = (struct client){.path = client->path, .timeout_ns = client->timeout_ns, .fd = -1};
}

static int send_all(struct client *client, const char *text, size_t length, struct error *error)
{
	while (length) {
		ssize_t sent = send(client->fd, text, length, MSG_NOSIGNAL);

		if (sent < 0 && errno == EINTR)
			continue;
		if (sent < 0) /* A server that hung up may have said why: reading will tell. */
			return errno == EAGAIN ? no_answer(client, error) : 0;
		text += sent;
		length -= (size_t)sent;
	}
	return 0;
}

int client_send(struct client *client, const char *command, json_t *arguments, struct error *error)
{
	char line[CONTROL_MAX_REQUEST_BYTES];
	json_t *request = json_with(arguments, "version", json_integer(CONTROL_PROTOCOL_VERSION));

	request = json_with(request, "command", json_string(command));

	size_t length = json_dumpb(request, line, sizeof(line), JSON_COMPACT);

	json_decref(request);
	if (!length)
		return error_set(error, -ENOMEM, "out of memory");
	if (length >= sizeof(line))
		return error_set(error, -EINVAL, "the arguments are longer than %s",
				 format_size(sizeof(line)).text);
	line[length] = '\n';
	return send_all(client, line, length + 1, error);
}

static int not_our_protocol(const struct client *client, struct error *error)
{
	return error_set(error, -EPROTO, "%s is not ancrd's control socket", client->path);
}

static int make_room(struct client *client, struct error *error)
{
	if (client->start) {
		client->end -= client->start;
		memmove(client->buffer, client->buffer + client->start, client->end);
		client->start = 0;
	}
	if (client->end < client->size)
		return 0;
	if (client->size >= MAX_LINE_BYTES)
		return not_our_protocol(client, error);

	size_t size = max_u64(2 * client->size, 256 * KIB);
	char *buffer = realloc(client->buffer, size);

	if (!buffer)
		return error_set(error, -ENOMEM, "out of memory");
	client->buffer = buffer;
	client->size = size;
	return 0;
}

static int receive_more(struct client *client, uint64_t deadline_ns, struct error *error)
{
	struct pollfd input = {.fd = client->fd, .events = POLLIN};
	struct timespec wait = time_until(deadline_ns);
	int ready = ppoll(&input, 1, &wait, NULL);

	if (ready <= 0)
		return ready < 0 && errno == EINTR ? 0 : no_answer(client, error);

	int err = make_room(client, error);

	if (err)
		return err;

	ssize_t length =
		recv(client->fd, client->buffer + client->end, client->size - client->end, 0);

	if (length <= 0)
		return hung_up(client, error);
	client->end += (size_t)length;
	/* An NBD socket greets at once, and would never send a newline. */
	return client->buffer[0] == '{' || client->buffer[0] == '['
		       ? 0
		       : not_our_protocol(client, error);
}

/* The length of the next line with its newline, or 0 if it has not all come. */
static size_t next_line(struct client *client)
{
	size_t unread = client->end - client->start;

	if (client->scanned == unread)
		return 0;

	const char *line = client->buffer + client->start;
	const char *newline = memchr(line + client->scanned, '\n', unread - client->scanned);

	client->scanned = newline ? 0 : unread;
	return newline ? (size_t)(newline - line) + 1 : 0;
}

int client_receive(struct client *client, uint64_t wait_ns, json_t **line, struct error *error)
{
	uint64_t deadline_ns = client_now_ns() + wait_ns;
	size_t length;

	while (!(length = next_line(client))) {
		int err = receive_more(client, deadline_ns, error);

		if (err)
			return err;
	}
	*line = json_loadb(client->buffer + client->start, length, 0, NULL);
	client->start += length;
	return *line ? 0 : not_our_protocol(client, error);
}

int client_unwrap(json_t *reply, json_t **result, struct error *error)
{
	const char *message = json_string_value(json_object_get(reply, "error"));
	int err = json_is_true(json_object_get(reply, "wrong_usage")) ? -EINVAL : -EREMOTEIO;

	*result = json_incref(json_object_get(reply, "result"));
	if (*result)
		err = 0;
	else
		error_format(error, "%s", message ? message : "the server's reply makes no sense");
	json_decref(reply);
	return err;
}

static int ping(struct client *client, struct error *error)
{
	json_t *reply = NULL, *result = NULL;
	int err = client_send(client, "ping", json_object(), error);

	if (!err)
		err = client_receive(client, client->timeout_ns, &reply, error);
	if (!err)
		err = client_unwrap(reply, &result, error);
	json_decref(result);
	return err;
}

int client_greet(struct client *client, struct error *error)
{
	int err = client_connect(client, error);

	return err ? err : ping(client, error);
}

/* A server that is stopping has no socket any more, but still answers what it has begun. */
static bool is_stuck(const struct client *client)
{
	struct client probe = {.path = client->path, .timeout_ns = client->timeout_ns};
	struct error error;
	int err = client_greet(&probe, &error);

	client_close(&probe);
	return err == -ETIMEDOUT;
}

static int await_reply(struct client *client, json_t **reply, struct error *error)
{
	int err;

	do
		err = client_receive(client, PROBE_AFTER_NS, reply, error);
	while (err == -ETIMEDOUT && !is_stuck(client));
	return err == -ETIMEDOUT ? client_receive(client, 0, reply, error) : err;
}

int client_call(struct client *client, const char *command, json_t *arguments, json_t **result,
		struct error *error)
{
	json_t *reply = NULL;
	int err = client->fd < 0 ? client_greet(client, error) : 0;

	*result = NULL;
	if (err) {
		json_decref(arguments);
		return err;
	}
	err = client_send(client, command, arguments, error);
	if (!err)
		err = await_reply(client, &reply, error);
	return err ? err : client_unwrap(reply, result, error);
}

int client_sleep_until(struct client *client, uint64_t deadline_ns, struct error *error)
{
	uint64_t heard_ns = client_now_ns();
	int err = 0;

	for (uint64_t now_ns = heard_ns; !err && !interrupted && now_ns < deadline_ns;
	     now_ns = client_now_ns()) {
		struct timespec nap = time_until(min_u64(deadline_ns, now_ns + NAP_NS));

		nanosleep(&nap, NULL);
		if (now_ns - heard_ns > CONTROL_IDLE_NS / 3) {
			err = ping(client, error);
			heard_ns = now_ns;
		}
	}
	return err;
}
