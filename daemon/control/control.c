/* The control socket as a whole: who gets in, and how it ends. */
#include "daemon/control/control.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "daemon/control/session.h"

/* Silent clients must not lock the administrator out, so the quietest gives way. */
static bool drop_quietest(struct control *control)
{
	list_for_each (session, &control->sessions, struct control_session, link) {
		if (!session->calling && !session->dropped) {
			control_session_drop(session);
			return true;
		}
	}
	return false;
}

static void descriptors_ran_out(struct acceptor *acceptor)
{
	drop_quietest(container_of(acceptor, struct control, acceptor));
}

static void turn_away(int fd)
{
	char *line =
		call_format_failure("the control socket has too many clients; try again", false);

	if (line)
		send(fd, line, strlen(line), MSG_DONTWAIT | MSG_NOSIGNAL);
	free(line);
	close(fd);
}

void control_adopt(struct control *control, int fd)
{
	if (control->stopped)
		close(fd);
	else if (control->session_count < CONTROL_MAX_CLIENTS || drop_quietest(control))
		control_session_start(control, fd);
	else
		turn_away(fd);
}

static void accepted(struct acceptor *acceptor, int fd)
{
	control_adopt(container_of(acceptor, struct control, acceptor), fd);
}

void control_finish_if_idle(struct control *control)
{
	if (control->stopped && !control->listening && list_empty(&control->sessions))
		loop_defer(&control->server->loop, control->stopped);
}

static void acceptor_stopped(struct task *task)
{
	struct control *control = container_of(task, struct control, acceptor_stopped);

	control->listening = false;
	control_finish_if_idle(control);
}

static int start_listening(struct control *control, int listen_fd, struct error *error)
{
	control->acceptor.accepted = accepted;
	control->acceptor.starved = descriptors_ran_out;
	control->acceptor_stopped.run = acceptor_stopped;

	int err = acceptor_start_on_copy(&control->acceptor, &control->server->loop, listen_fd);

	if (err)
		return error_set(error, err, "cannot use the control socket: %s", strerror(-err));
	control->listening = true;
	return 0;
}

int control_create(struct server *server, int listen_fd, struct control **control,
		   struct error *error)
{
	struct control *made = calloc(1, sizeof(*made));

	if (!made)
		return error_set(error, -ENOMEM, "out of memory");
	made->server = server;
	list_init(&made->sessions);
	json_object_seed(0); /* Before a second thread can race to do it. */

	int err = reporter_init(&made->reporter, &server->loop, error);

	if (err) {
		free(made);
		return err;
	}
	err = listen_fd < 0 ? 0 : start_listening(made, listen_fd, error);
	if (err)
		control_destroy(made);
	else
		*control = made;
	return err;
}

void control_stop(struct control *control, struct task *stopped)
{
	control->stopped = stopped;
	if (control->listening)
		acceptor_stop(&control->acceptor, &control->acceptor_stopped);
	list_for_each (session, &control->sessions, struct control_session, link)
		control_session_stop(session);
	control_finish_if_idle(control);
}

void control_destroy(struct control *control)
{
	if (!control)
		return;
	reporter_destroy(&control->reporter);
	free(control);
}
