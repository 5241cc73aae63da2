/*
 * Signals reach the loop through a pipe. A signalfd would not do: libraries start threads of their
 * own, and a signal that one of those left unblocked would end the process with data unwritten.
 */
#include "daemon/ancrd/supervisor.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include "daemon/ancrd/endpoints.h"
#include "daemon/server/machine.h"
#include "util/log.h"

/* As in the shell. */
#define EXIT_CANNOT_RUN 127
#define EXIT_SIGNALLED 128

/* Beside SIGTERM and SIGINT. The last two warn that the process or the machine is about to end. */
static const int stop_signals[] = {SIGHUP, SIGQUIT, SIGXCPU, SIGPWR};

/* Beside the real-time signals. */
static const int idle_signals[] = {
	SIGUSR1,   SIGUSR2, SIGALRM, SIGVTALRM, SIGPROF, SIGIO,
#ifdef SIGSTKFLT
	SIGSTKFLT,
#endif
};

static int signal_pipe[2];
static sigset_t ignored_here;

struct supervisor {
	struct loop *loop;
	struct loop_op poll;
	pid_t child; /* Or 0. */
	bool told_child;
	int status;
};

static void on_signal(int number)
{
	int saved = errno;
	uint8_t byte = (uint8_t)number;

	/* A full pipe holds enough already. */
	(void)!write(signal_pipe[1], &byte, 1);
	errno = saved;
}

/* What nohup has ignored, or a profiler has caught, stays so. */
static bool has_default_action(int number)
{
	struct sigaction action;

	return !sigaction(number, NULL, &action) && action.sa_handler == SIG_DFL;
}

static void ignore(int number)
{
	if (has_default_action(number) && signal(number, SIG_IGN) != SIG_ERR)
		sigaddset(&ignored_here, number);
}

void supervisor_ignore_signals(void)
{
	for (size_t i = 0; i < ARRAY_SIZE(idle_signals); i++)
		ignore(idle_signals[i]);
	for (int number = SIGRTMIN; number <= SIGRTMAX; number++)
		ignore(number);
}

/* exec() keeps a signal ignored. */
static void heed_signals_again(void)
{
	for (int number = 1; number < NSIG; number++)
		if (sigismember(&ignored_here, number) == 1)
			signal(number, SIG_DFL);
}

int supervisor_catch_signals(struct error *error)
{
	struct sigaction action = {.sa_handler = on_signal, .sa_flags = SA_RESTART | SA_NOCLDSTOP};
	sigset_t none;

	if (pipe2(signal_pipe, O_CLOEXEC | O_NONBLOCK))
		return error_set(error, -EMFILE, "cannot make a pipe: %m");
	sigaction(SIGTERM, &action, NULL);
	sigaction(SIGINT, &action, NULL);
	sigaction(SIGCHLD, &action, NULL);
	for (size_t i = 0; i < ARRAY_SIZE(stop_signals); i++)
		if (has_default_action(stop_signals[i]))
			sigaction(stop_signals[i], &action, NULL);
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
	return 0;
}

/* Returns whether to stop. */
static bool handle(struct supervisor *supervisor, int number)
{
	int status;

	if (number == SIGCHLD) {
		if (!supervisor->child || waitpid(supervisor->child, &status, WNOHANG) <= 0)
			return false;
		supervisor->status = WIFSIGNALED(status) ? EXIT_SIGNALLED + WTERMSIG(status)
							 : WEXITSTATUS(status);
		return true;
	}
	if (!supervisor->child) {
		log_info("stopping on SIG%s", sigabbrev_np(number));
		return true;
	}
	/* The command is served until it has ended, unless the user insists. */
	kill(supervisor->child, number);
	supervisor->status = EXIT_SIGNALLED + number;
	if (supervisor->told_child)
		return true;
	supervisor->told_child = true;
	return false;
}

static void signalled(struct loop_op *op, int result)
{
	struct supervisor *supervisor = container_of(op, struct supervisor, poll);
	uint8_t number;

	(void)result;
	if (read(signal_pipe[0], &number, 1) == 1 && handle(supervisor, number))
		loop_stop(supervisor->loop);
	else
		loop_poll(supervisor->loop, op, signal_pipe[0], POLLIN);
}

static char *path_variable(const char *name, const char *path)
{
	char *absolute = realpath(path, NULL);
	char *variable;

	if (asprintf(&variable, "%s=%s", name, absolute ? absolute : path) < 0)
		variable = NULL;
	free(absolute);
	return variable;
}

/* Between fork() and exec() only async-signal-safe calls may be made, so env(1) sets these. */
static pid_t run_command(const struct server *server)
{
	char *uri = endpoints_uri(server);
	char *socket = path_variable("unixsocket", server->endpoints->unix_path);
	char *control = path_variable("ANCR_CONTROL", server->endpoints->control_path);
	char *uri_variable = NULL;
	pid_t child = -1;

	if (uri && socket && control && asprintf(&uri_variable, "uri=%s", uri) >= 0) {
		child = fork();
		if (!child) {
			machine_unclaim();
			heed_signals_again();
			execl("/usr/bin/env", "env", uri_variable, socket, control, "/bin/sh", "-c",
			      server->config.settings.run, NULL);
			_exit(EXIT_CANNOT_RUN);
		}
		free(uri_variable);
	}
	if (child < 0)
		log_error("cannot run the command: %m");
	free(control);
	free(socket);
	free(uri);
	return child;
}

int supervisor_serve(struct server *server)
{
	struct supervisor supervisor = {.loop = &server->loop, .poll.done = signalled};

	if (server->config.settings.run && (supervisor.child = run_command(server)) < 0)
		return EXIT_FAILURE;
	sd_notify(false, "READY=1");
	loop_poll(&server->loop, &supervisor.poll, signal_pipe[0], POLLIN);
	loop_run(&server->loop);
	sd_notify(false, "STOPPING=1");
	return supervisor.status;
}
