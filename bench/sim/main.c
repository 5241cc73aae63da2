/* ancr-sim: the simulator and the analytic models. This file finds the command and starts it. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bench/sim/commands.h"
#include "util/file.h"
#include "util/log.h"

static const struct sim_command *const commands[] = {
	&run_command,
	&model_command,
	&advise_sim_command,
	NULL,
};

static const struct sim_command *const papers[] = {
	&paper_ancr_command,
	&paper_qi_lru_command,
	&paper_glru_command,
	&paper_on_off_command,
	NULL,
};

static const struct sim_command *find(const struct sim_command *const *table, const char *name)
{
	while (*table && strcasecmp((*table)->name, name) != 0)
		table++;
	return *table;
}

static void print_summaries(const struct sim_command *const *table, const char *prefix)
{
	for (; *table; table++)
		printf("  %s%-*s %s\n", prefix, 14 - (int)strlen(prefix), (*table)->name,
		       (*table)->summary);
}

static void print_examples(const struct sim_command *const *table)
{
	for (; *table; table++)
		fputs((*table)->examples, stdout);
}

static int print_help(void)
{
	puts("Usage: ancr-sim COMMAND [OPTIONS]\n\n"
	     "Try cache policies on traces and workloads, with the code that ancrd runs.\n\n"
	     "Commands:");
	print_summaries(commands, "");
	print_summaries(papers, "paper ");
	puts("\nOptions:\n"
	     "  -h, --help     show this help; after a command, that command's options\n"
	     "  -V, --version  show the version\n\n"
	     "Examples:");
	print_examples(commands);
	print_examples(papers);
	return EXIT_SUCCESS;
}

static bool is_option(const char *word, const char *brief, const char *full)
{
	return !strcmp(word, brief) || !strcmp(word, full);
}

/* argv[0] names a row of `table`, which holds things of one `kind`. */
static int start(const struct sim_command *const *table, const char *kind, const char *program,
		 int argc, char **argv)
{
	char title[64];

	if (!argc) {
		log_error("name a %s; `ancr-sim --help` lists them", kind);
		return EXIT_USAGE;
	}
	if (is_option(argv[0], "-h", "--help"))
		return print_help();

	const struct sim_command *command = find(table, argv[0]);

	if (!command) {
		log_error("\"%s\" is not a %s; `ancr-sim --help` lists them", argv[0], kind);
		return EXIT_USAGE;
	}
	snprintf(title, sizeof(title), "%s %s", program, command->name);
	return sim_command_main(command, title, argc, argv);
}

static int dispatch(int argc, char **argv)
{
	if (argc && is_option(argv[0], "-V", "--version")) {
		puts("ancr-sim " ANCR_VERSION);
		return EXIT_SUCCESS;
	}
	if (argc && !strcasecmp(argv[0], "paper"))
		return start(papers, "paper", "ancr-sim paper", argc - 1, argv + 1);
	return start(commands, "command", "ancr-sim", argc, argv);
}

int main(int argc, char **argv)
{
	file_reserve_standard_descriptors();

	int status = dispatch(argc - 1, argv + 1);

	if (fflush(stdout) || ferror(stdout)) {
		log_error("cannot write the output: %s", strerror(errno));
		return EXIT_FAILURE;
	}
	return status;
}
