/* `ancr-sim run`: every chosen policy at every chosen size, on one trace or workload. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "bench/sim/commands.h"
#include "bench/sim/input.h"
#include "bench/sim/object/cache.h"
#include "bench/sim/page_cache.h"
#include "bench/sim/report.h"
#include "policy/tier/index.h"
#include "util/log.h"
#include "util/units.h"

#define MAX_POLICIES 64
#define MAX_SIZES 256

struct run {
	struct input input;
	bool whole; /* Each request is one object. */
	const struct policy_type *policies[MAX_POLICIES];
	uint32_t sizes[MAX_SIZES];
	size_t policy_count, size_count;
	struct trial *trials; /* The policies of one size, then those of the next. */
};

static int parse_policies(struct run *run, const struct sim_args *args, struct error *error)
{
	struct sim_list names;
	int err = sim_arg_list(args, "policy", MAX_POLICIES, &names, error);

	if (err)
		return err;
	if (!names.count)
		names.items[names.count++] = policy_types[0]->name;
	if (names.count == 1 && !strcasecmp(names.items[0], "all"))
		for (names.count = 0; policy_types[names.count]; names.count++)
			names.items[names.count] = policy_types[names.count]->name;
	for (size_t i = 0; i < names.count; i++)
		if (!(run->policies[i] = policy_type_find(names.items[i])))
			return error_set(error, -EINVAL,
					 "--policy: \"%s\" is unknown; --help lists them",
					 names.items[i]);
	run->policy_count = names.count;
	return 0;
}

/* Of `all` or the default, keep the policies that have a form for whole objects. */
static int narrow_to_whole(struct run *run, const struct sim_args *args, struct error *error)
{
	const char *names = sim_arg(args, "policy");

	if (!names || !strcasecmp(names, "all")) {
		run->policy_count = 0;
		for (const struct object_policy *each = object_policies; each->name; each++)
			run->policies[run->policy_count++] = policy_type_find(each->name);
	}
	for (size_t i = 0; i < run->policy_count; i++)
		if (!object_policy_find(run->policies[i]->name))
			return error_set(
				error, -EINVAL,
				"--policy: %s knows only blocks; --help lists those for --whole",
				run->policies[i]->name);
	return 0;
}

static int parse_sizes(struct run *run, const struct sim_args *args, struct error *error)
{
	bool in_bytes = sim_arg(args, "cache");
	const char *option = in_bytes ? "cache" : "blocks";
	struct sim_list list;

	if (in_bytes == (sim_arg(args, "blocks") != NULL))
		return error_set(error, -EINVAL, "give either --blocks N,... or --cache SIZE,...");

	int err = sim_arg_list(args, option, MAX_SIZES, &list, error);

	for (size_t i = 0; !err && i < list.count; i++) {
		uint64_t blocks = 0;

		err = in_bytes ? input_parse_cache_size(&run->input, list.items[i], &blocks, error)
			       : parse_count(list.items[i], 1, POLICY_MAX_BLOCKS, &blocks, error);
		if (err)
			error_prefix(error, "--%s", option);
		run->sizes[run->size_count++] = (uint32_t)blocks;
	}
	return err;
}

static int parse_page_cache(struct run *run, const struct sim_args *args, struct error *error)
{
	const char *text = sim_arg(args, "behind");
	uint64_t bytes = 0;

	if (text && (parse_size(text, &bytes, error) || bytes < PAGE_BYTES ||
		     bytes / PAGE_BYTES > POLICY_MAX_BLOCKS))
		return error_set(error, -EINVAL, "--behind: \"%s\" is not a size from 4K to 4T",
				 text);
	run->input.setup.page_cache_pages = (uint32_t)(bytes / PAGE_BYTES);
	return 0;
}

static int parse_tier(struct run *run, const struct sim_args *args, struct error *error)
{
	struct replay_setup *setup = &run->input.setup;
	const char *text = sim_arg(args, "tier");
	uint64_t bytes = 0;

	if (text && !setup->disk_count)
		return error_set(error, -EINVAL,
				 "--tier needs the disks behind it, as in --disk 8ms:180M");
	if (text && (parse_size(text, &bytes, error) || bytes < setup->block_bytes ||
		     bytes / setup->block_bytes > TIER_MAX_SLOTS))
		return error_set(error, -EINVAL,
				 "--tier: \"%s\" is not a size from one block to 2^32 of them",
				 text);
	setup->tier_blocks = (uint32_t)(bytes / setup->block_bytes);
	return 0;
}

static int play(struct run *run, struct error *error)
{
	size_t count = run->policy_count * run->size_count;
	size_t together = input_is_scaled(&run->input) ? run->policy_count : count;
	int err = 0;

	for (size_t i = 0; i < count; i++) {
		run->trials[i].type = run->policies[i % run->policy_count];
		run->trials[i].capacity_blocks = run->sizes[i / run->policy_count];
	}
	for (struct trial *first = run->trials; !err && first < run->trials + count;
	     first += together) {
		struct source *source;

		err = input_open(&run->input, first->capacity_blocks, &source, error);
		if (err)
			break;
		err = (run->whole ? replay_whole : replay)(&run->input.setup, source, first,
							   together, error);
		source->close(source);
	}
	return err;
}

static void warn_of_missing_costs(const struct run *run)
{
	size_t given = run->input.setup.cost_count;

	for (size_t container = given; given && container < TRACE_MAX_CONTAINERS; container++) {
		if (run->trials->containers[container].accesses) {
			log_warning(
				"--latency has no value for container %zu, so its misses cost 1",
				container);
			return;
		}
	}
}

static int present(const struct run *run, const struct sim_args *args, struct error *error)
{
	const struct input *input = &run->input;
	const char *plot_path = sim_arg(args, "plot");
	struct report report = {
		.title = input->workload ? input->workload->name : basename(input->trace_path),
		.setup = &input->setup,
		.trials = run->trials,
		.policy_count = run->policy_count,
		.size_count = run->size_count,
		.by_container = sim_arg(args, "by-container"),
	};
	int err = 0;

	warn_of_missing_costs(run);
	if (sim_arg(args, "json"))
		err = report_print_json(&report, error);
	else
		report_print_table(&report);
	return err || !plot_path ? err : report_plot(&report, plot_path, error);
}

static int run_main(const struct sim_args *args, struct error *error)
{
	struct run run = {.whole = sim_arg(args, "whole")};

	if (input_parse(&run.input, args, error) || parse_policies(&run, args, error) ||
	    (run.whole && narrow_to_whole(&run, args, error)) || parse_sizes(&run, args, error) ||
	    input_parse_disks(&run.input, args, error) || parse_page_cache(&run, args, error) ||
	    parse_tier(&run, args, error))
		return -EINVAL;
	if (run.whole && (sim_arg(args, "disk") || sim_arg(args, "behind")))
		return error_set(
			error, -EINVAL,
			"--disk and --behind know only blocks, and do not go with --whole");
	assert(run.policy_count && run.size_count);
	run.trials = calloc(run.policy_count * run.size_count, sizeof(*run.trials));
	if (!run.trials)
		return error_set(error, -ENOMEM, "out of memory");

	int err = play(&run, error) ?: present(&run, args, error);

	free(run.trials);
	return err;
}

static void print_notes(void)
{
	puts("\nPolicies:");
	for (const struct policy_type *const *type = policy_types; *type; type++)
		printf("  %-12s %s\n", (*type)->name, (*type)->summary);
	fputs("With --whole:", stdout);
	for (const struct object_policy *each = object_policies; each->name; each++)
		printf(" %s%s", each->name, each[1].name ? "," : ".\n");
	input_print_notes();
}

static const struct sim_option options[] = {
	{"policy", "A,B,...", "the policies to compare, or `all` (default ancr)"},
	{"blocks", "N,M,...", "the cache sizes to try, in blocks"},
	{"cache", "SIZE,...", "or in bytes: 512M,2G"},
	INPUT_OPTIONS,
	DISK_OPTIONS,
	{"behind", "SIZE", "put an LRU page cache of this size in front"},
	{"tier", "SIZE", "put an SSD tier of this size between the cache and the disks"},
	{"whole", NULL, "cache each request as one object of its own size, not as blocks"},
	{"by-container", NULL, "also give the figures of each container"},
	{"json", NULL, "print JSON instead of a table"},
	{"plot", "FILE.svg", "also draw miss ratio and miss cost against cache size"},
	{0},
};

const struct sim_command run_command = {
	.name = "run",
	.summary = "Play a trace or a workload through caches, and count the misses",
	.usage = "(--trace FILE | --workload NAME) --blocks N,M,... [OPTIONS]",
	.options = options,
	.print_notes = print_notes,
	.examples =
		"  ancr-sim run --trace db.csv.zst --policy ancr,lru,arc --cache 256M,1G,4G\n"
		"  ancr-sim run --trace db.csv.zst --policy ancr,lru --cache 1G --disk 8ms:180M\n"
		"  ancr-sim run --workload tpcc --policy all --blocks 5000,10000 \\\n"
		"      --latency 8ms,200us --plot tpcc.svg\n"
		"  ancr-sim run --workload cdn --whole --policy lru,qi-lru,adaptsize --cache 256M\n",
	.run = run_main,
};
