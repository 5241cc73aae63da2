/* Parses a command's arguments against its table of options, and prints its help. */
#include "bench/sim/command.h"

#include <errno.h>
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "util/log.h"
#include "util/plot.h"
#include "util/units.h"

#define FIRST_OPTION 256 /* Above every value that getopt_long() uses itself. */

struct sim_args {
	const struct sim_option *options;
	const char *values[SIM_MAX_OPTIONS];
	bool wants_help;
};

static void print_help(const struct sim_command *command, const char *title)
{
	printf("Usage: %s %s\n\n%s.\n\nOptions:\n", title, command->usage, command->summary);
	for (const struct sim_option *option = command->options; option->name; option++) {
		char form[64];

		snprintf(form, sizeof(form), "--%s %s", option->name,
			 option->argument ? option->argument : "");
		printf("  %-22s %s\n", form, option->help);
	}
	printf("  %-22s %s\n", "-h, --help", "show this help");
	if (command->print_notes)
		command->print_notes();
	printf("\nExamples:\n%s", command->examples);
}

static int parse_arguments(struct sim_args *args, int argc, char **argv, struct error *error)
{
	struct option known[SIM_MAX_OPTIONS + 2] = {{"help", no_argument, NULL, 'h'}};

	for (int i = 0; args->options[i].name; i++) {
		assert(i < SIM_MAX_OPTIONS);
		known[i + 1] = (struct option){
			.name = args->options[i].name,
			.has_arg = args->options[i].argument ? required_argument : no_argument,
			.val = FIRST_OPTION + i,
		};
	}
	for (int found; (found = getopt_long(argc, argv, ":h", known, NULL)) != -1;) {
		if (found == 'h') {
			args->wants_help = true;
			return 0;
		}
		if (found == ':')
			return error_set(error, -EINVAL, "%s needs a value", argv[optind - 1]);
		if (found == '?' && optopt && optopt < FIRST_OPTION)
			return error_set(error, -EINVAL, "unknown option -%c", optopt);
		if (found == '?')
			return error_set(error, -EINVAL, "unknown option %s", argv[optind - 1]);
		found -= FIRST_OPTION;
		if (args->values[found] && optarg)
			return error_set(error, -EINVAL, "--%s is given twice",
					 args->options[found].name);
		args->values[found] = optarg ? optarg : "";
	}
	if (optind < argc)
		return error_set(error, -EINVAL, "unexpected argument \"%s\"", argv[optind]);
	return 0;
}

int sim_command_main(const struct sim_command *command, const char *title, int argc, char **argv)
{
	struct sim_args args = {.options = command->options};
	struct error error;

	if (parse_arguments(&args, argc, argv, &error)) {
		log_error("%s; see `%s --help`", error.message, title);
		return EXIT_USAGE;
	}
	if (args.wants_help) {
		print_help(command, title);
		return EXIT_SUCCESS;
	}

	const char *plot_path = sim_arg(&args, "plot");
	int err = plot_path ? plot_check_path(plot_path, &error) : 0;

	err = err ?: command->run(&args, &error);
	if (!err)
		return EXIT_SUCCESS;
	log_error("%s", error.message);
	return err == -EINVAL ? EXIT_USAGE : EXIT_FAILURE;
}

const char *sim_arg(const struct sim_args *args, const char *name)
{
	for (size_t i = 0; args->options[i].name; i++)
		if (!strcmp(args->options[i].name, name))
			return args->values[i];
	return NULL;
}

static int blame_option(int err, const char *name, struct error *error)
{
	if (err)
		error_prefix(error, "--%s", name);
	return err;
}

int sim_arg_count(const struct sim_args *args, const char *name, uint64_t least, uint64_t most,
		  uint64_t *value, struct error *error)
{
	const char *text = sim_arg(args, name);

	return text ? blame_option(parse_count(text, least, most, value, error), name, error) : 0;
}

int sim_arg_real(const struct sim_args *args, const char *name, double least, double most,
		 double *value, struct error *error)
{
	const char *text = sim_arg(args, name);

	return text ? blame_option(parse_real(text, least, most, value, error), name, error) : 0;
}

int sim_arg_require(const struct sim_args *args, const char *name, struct error *error)
{
	return sim_arg(args, name) ? 0 : error_set(error, -EINVAL, "--%s is required", name);
}

int sim_arg_list(const struct sim_args *args, const char *name, size_t most_items,
		 struct sim_list *list, struct error *error)
{
	const char *text = sim_arg(args, name);

	assert(most_items <= SIM_MAX_ITEMS);
	list->count = 0;
	if (!text)
		return 0;
	if ((size_t)snprintf(list->text, sizeof(list->text), "%s", text) >= sizeof(list->text))
		return error_set(error, -EINVAL, "--%s is too long", name);
	for (char *rest = list->text, *item; (item = strsep(&rest, ","));) {
		item += strspn(item, " ");
		for (char *end = strchr(item, '\0'); end > item && end[-1] == ' '; end--)
			end[-1] = '\0';
		if (!*item)
			return error_set(error, -EINVAL, "--%s: \"%s\" has an empty item", name,
					 text);
		if (list->count == most_items)
			return error_set(error, -EINVAL, "--%s takes at most %zu items", name,
					 most_items);
		list->items[list->count++] = item;
	}
	return 0;
}

int sim_print_json(json_t *value, struct error *error)
{
	if (!value)
		return error_set(error, -ENOMEM, "cannot build the JSON output");
	/* main() reports a failed write, whichever command made it. */
	json_dumpf(value, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(15));
	putchar('\n');
	json_decref(value);
	return 0;
}
