/* ancrctl, the administrator's command. This file runs one command and reports how it went. */
#include <errno.h>
#include <limits.h>
#include <locale.h>
#include <stdlib.h>
#include <string.h>

#include "daemon/ancrctl/command.h"
#include "util/file.h"
#include "util/log.h"
#include "util/runtime.h"

static int run_command(struct cli *cli, struct error *error)
{
	static char default_path[PATH_MAX];
	const char *from_environment = getenv("ANCR_CONTROL");

	if (!cli->client.path && from_environment && *from_environment)
		cli->client.path = from_environment;
	if (!cli->client.path) {
		int err = runtime_path("control.sock", false, default_path, error);

		if (err)
			return err;
		cli->client.path = default_path;
	}
	return cli->command->run(cli, error);
}

static int run(int argc, char **argv, struct error *error)
{
	struct cli cli = {
		.operands = calloc((size_t)argc + 1, sizeof(*cli.operands)),
		.client = {.timeout_ns = CLIENT_DEFAULT_TIMEOUT_NS, .fd = -1},
	};
	int err = cli.operands ? cli_parse(&cli, argc, argv, error)
			       : error_set(error, -ENOMEM, "out of memory");

	if (!err && cli.help)
		cli_print_help(cli.command);
	else if (!err && cli.version)
		puts("ancrctl " ANCR_VERSION);
	else if (!err)
		err = run_command(&cli, error);
	client_close(&cli.client);
	free(cli.operands);
	return err;
}

int main(int argc, char **argv)
{
	struct error error;

	file_reserve_standard_descriptors();
	setlocale(LC_CTYPE, ""); /* For the width of names. Numbers keep their points. */

	int err = run(argc, argv, &error);

	if ((fflush(stdout) || ferror(stdout)) && !err)
		err = error_set(&error, -EIO, "cannot write the output: %s", strerror(errno));
	if (!err)
		return EXIT_SUCCESS;
	log_error("%s", error.message);
	return err == -EINVAL ? EXIT_USAGE : EXIT_FAILURE;
}
