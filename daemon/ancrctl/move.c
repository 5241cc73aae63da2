/* `ancrctl move`: starts a move in the server, and then only watches it. */
#include <errno.h>
#include <string.h>
#include <unistd.h>

#include "daemon/ancrctl/commands.h"
#include "util/units.h"

#define POLL_NS (100 * NS_PER_MS)
#define LOG_EVERY_NS (2 * NS_PER_S)
#define BAR "########################"
#define BAR_COLUMNS ((int)sizeof(BAR) - 1)

struct progress {
	bool terminal;
	uint64_t started_ns, shown_ns;
};

/* On a terminal the bar is redrawn in place; in a log it gets a line now and then. */
static void show_progress(struct progress *progress, const json_t *status)
{
	uint64_t now_ns = client_now_ns();
	uint64_t moved = integer_at(status, "moved_bytes"), size = integer_at(status, "size_bytes");
	double share = size ? (double)moved / (double)size : 1;
	double rate =
		(double)moved * NS_PER_S / (double)max_u64(now_ns - progress->started_ns, POLL_NS);

	if (!progress->terminal && now_ns - progress->shown_ns < LOG_EVERY_NS)
		return;
	progress->shown_ns = now_ns;
	fprintf(stderr, "%s[%-*.*s] %3d%% of %s", progress->terminal ? "\r" : "", BAR_COLUMNS,
		(int)(share * BAR_COLUMNS), BAR, (int)(share * 100), format_size(size).text);
	if (moved)
		fprintf(stderr, ", %s/s", format_size((uint64_t)rate).text);
	if (moved && moved < size)
		fprintf(stderr, ", %s left",
			format_duration(((uint64_t)((double)(size - moved) / rate) + 1) * NS_PER_S)
				.text);
	fputs(progress->terminal ? "\033[K" : "\n", stderr);
}

static int fetch_status(struct cli *cli, json_t **status, struct error *error)
{
	json_decref(*status);
	return client_call(&cli->client, "move-status", json_pack("{ss}", "name", cli->operands[0]),
			   status, error);
}

static bool in_state(const json_t *status, const char *state)
{
	return !strcmp(text_at(status, "state"), state);
}

static int explain_end(const char *name, const json_t *status, struct error *error)
{
	if (in_state(status, "done"))
		return 0;
	if (in_state(status, "running"))
		return error_set(error, -EINTR,
				 "interrupted; the move of \"%s\" goes on: `ancrctl list` shows "
				 "it, and `ancrctl move --cancel` ends it",
				 name);
	if (in_state(status, "failed"))
		return error_set(error, -EIO,
				 "the move of \"%s\" failed, and it stays where it was: %s", name,
				 text_at(status, "error"));
	return error_set(error, -ECANCELED, "the move of \"%s\" was cancelled", name);
}

static int await_end(struct cli *cli, json_t **status, struct error *error)
{
	uint64_t now_ns = client_now_ns();
	struct progress progress = {isatty(STDERR_FILENO), now_ns, now_ns};
	int err = 0;

	client_catch_signals();
	while (!err) {
		if (!cli->json && (in_state(*status, "running") || in_state(*status, "done")))
			show_progress(&progress, *status);
		if (!in_state(*status, "running") || client_interrupted())
			break;
		err = client_sleep_until(&cli->client, client_now_ns() + POLL_NS, error);
		if (!err)
			err = fetch_status(cli, status, error);
	}
	if (!cli->json && progress.terminal)
		fputc('\n', stderr);
	if (err)
		error_prefix(error,
			     "lost sight of the move, which goes on whenever the server runs");
	return err ? err : explain_end(cli->operands[0], *status, error);
}

static int ask(struct cli *cli, json_t **answer, struct error *error)
{
	const char *target = cli_option(cli, "to"), *rate = cli_option(cli, "rate");
	bool cancel = cli_option(cli, "cancel");

	if (cancel && (target || rate))
		return error_set(error, -EINVAL, "--cancel goes with neither --to nor --rate");
	if (!cancel && !target && !rate)
		return error_set(error, -EINVAL, "say where to: ancrctl move NAME --to BACKEND");

	if (!cancel && !target && (cli_option(cli, "skip-unreadable") || cli_option(cli, "wipe")))
		return error_set(error, -EINVAL, "only the rate of a running move can be changed");

	json_t *arguments = json_pack("{sb}", "yes", cli_option(cli, "yes") != NULL);

	/* An older server would refuse them even as false. */
	if (cli_option(cli, "skip-unreadable"))
		json_object_set_new(arguments, "skip_unreadable", json_true());
	if (cli_option(cli, "wipe"))
		json_object_set_new(arguments, "wipe", json_true());
	if (cli_put_text(arguments, "name", cli->operands[0], error) ||
	    cli_put_text(arguments, "backend", target, error) ||
	    cli_put_text(arguments, "rate", rate, error)) {
		json_decref(arguments);
		return -EINVAL;
	}
	return client_call(&cli->client, cancel ? "cancel-move" : "move", arguments, answer, error);
}

static void print_outcome(const json_t *status)
{
	uint64_t unlisted_bytes = integer_at(status, "unreadable_bytes");
	const json_t *range;
	size_t i;

	cli_print_line("%s", text_at(status, "message"));
	json_array_foreach (json_object_get(status, "unreadable"), i, range) {
		printf("Zeroed %ju unreadable bytes at offset %ju.\n",
		       (uintmax_t)integer_at(range, "length_bytes"),
		       (uintmax_t)integer_at(range, "offset_bytes"));
		unlisted_bytes -= integer_at(range, "length_bytes");
	}
	if (unlisted_bytes)
		printf("Zeroed %ju more, which the server's log lists.\n",
		       (uintmax_t)unlisted_bytes);
	if (*text_at(status, "old_copy"))
		cli_print_line("%s", text_at(status, "old_copy"));
}

static int run_move(struct cli *cli, struct error *error)
{
	bool waits = cli_option(cli, "to") && !cli_option(cli, "no-wait");
	json_t *answer = NULL, *status = NULL;
	int err = ask(cli, &answer, error);

	cli_print_warning(answer);
	if (!err)
		err = fetch_status(cli, &status, error);
	if (!err && waits)
		err = await_end(cli, &status, error);
	if (!err) {
		json_object_set_new(status, "message",
				    waits ? json_sprintf("Moved \"%s\" to \"%s\".",
							 cli->operands[0],
							 text_at(status, "backend"))
					  : json_string(text_at(answer, "message")));
		if (cli->json)
			cli_print_json(status);
		else if (waits)
			print_outcome(status);
		else
			cli_print_line("%s", text_at(status, "message"));
	}
	json_decref(status);
	json_decref(answer);
	return err;
}

const struct cli_command move_command = {
	.name = "move",
	.usage = "NAME --to BACKEND [OPTIONS]",
	.summary = "Move a container to another backend while it is in use",
	.details = "The server does the work, so the move goes on if this command is interrupted, "
		   "and resumes by itself after a restart or a crash.",
	.examples = "  ancrctl move db --to ssd1 --rate 100M\n"
		    "  ancrctl move db --to hdd0 --no-wait\n"
		    "  ancrctl move db --rate 20M\n"
		    "  ancrctl move db --cancel\n",
	.least_operands = 1,
	.most_operands = 1,
	.options =
		(const struct cli_option[]){
			{"to", "BACKEND", "where it goes", 0},
			{"rate", "SIZE", "most to copy a second, or off; alone, changes it", 0},
			{"yes", NULL, "even onto a backend that may hold other data", 'y'},
			{"skip-unreadable", NULL, "zero and list the sectors that cannot be read",
			 0},
			{"wipe", NULL, "erase the old copy's signatures afterwards", 0},
			{"no-wait", NULL, "return once it has begun; `list` shows progress", 0},
			{"cancel", NULL, "end a move, and leave the container where it was", 0},
			{0},
		},
	.run = run_move,
};
