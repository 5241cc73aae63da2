/* An option that would have no effect on the chosen input is refused rather than ignored. */
#include "bench/sim/input.h"

#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "policy/fetch_around.h"
#include "util/units.h"

#define LEAST_COST 1e-9
#define MOST_COST 1e12
#define MOST_REQUESTS ((uint64_t)1000000000000)

static const char *const trace_options[] = {"format", NULL};
static const char *const workload_options[] = {
	"requests", "objects", "containers", "alpha", "on", "off", "mean-volume", "pareto", NULL,
};

static int refuse_options(const struct sim_args *args, const char *const *names, const char *owner,
			  struct error *error)
{
	for (; *names; names++)
		if (sim_arg(args, *names))
			return error_set(error, -EINVAL, "--%s goes only with --%s", *names, owner);
	return 0;
}

static bool is_time(const char *text)
{
	return isdigit((uint8_t)text[*text == '.']) && tolower(text[strlen(text) - 1]) == 's';
}

/* A time counts in microseconds, as in the server. */
static int parse_cost(const char *text, double *cost, struct error *error)
{
	uint64_t ns = 0;

	if (!is_time(text))
		return parse_real(text, LEAST_COST, MOST_COST, cost, error);

	int err = parse_duration(text, &ns, error);

	if (!err && !ns)
		return error_set(error, -EINVAL, "\"%s\" must be above zero", text);
	*cost = (double)ns / NS_PER_US;
	return err;
}

static int parse_costs(struct input *input, const struct sim_args *args, struct error *error)
{
	struct sim_list list;
	int err = sim_arg_list(args, "latency", TRACE_MAX_CONTAINERS, &list, error);

	for (size_t i = 0; !err && i < list.count; i++) {
		err = parse_cost(list.items[i], &input->costs[i], error);
		if (!err && is_time(list.items[i]) != is_time(list.items[0]))
			err = error_set(error, -EINVAL, "give a unit to every value or to none");
		if (err)
			error_prefix(error, "--latency");
	}
	input->setup.costs = input->costs;
	input->setup.cost_count = list.count;
	input->setup.costs_are_times = !err && list.count && is_time(list.items[0]);
	return err;
}

static int parse_block_size(struct input *input, const char *text, struct error *error)
{
	uint64_t bytes = TRACE_BLOCK_BYTES;

	if (text && (parse_size(text, &bytes, error) || bytes < 4 * KIB || bytes > MIB ||
		     bytes & (bytes - 1)))
		return error_set(error, -EINVAL,
				 "--block-size: \"%s\" is not a power of two from 4K to 1M", text);
	input->setup.block_bytes = (uint32_t)bytes;
	return 0;
}

static int parse_trace(struct input *input, const struct sim_args *args, struct error *error)
{
	const char *format = sim_arg(args, "format");

	if (format && !(input->format = trace_format_find(format)))
		return error_set(error, -EINVAL, "--format: \"%s\" is unknown; --help lists them",
				 format);
	if (input->warmup_requests == INPUT_SCALED)
		input->warmup_requests = 0;
	return refuse_options(args, workload_options, "workload", error);
}

static int parse_workload(struct input *input, const struct sim_args *args, struct error *error)
{
	const char *name = sim_arg(args, "workload");
	struct workload_settings *settings = &input->settings;

	input->workload = workload_type_find(name);
	if (!input->workload)
		return error_set(error, -EINVAL, "--workload: \"%s\" is unknown; --help lists them",
				 name);
	*settings = workload_defaults(input->workload);

	struct demand *demand = &settings->demand;
	uint64_t containers = max_u64(input->setup.cost_count, 1);

	if (refuse_options(args, trace_options, "trace", error) ||
	    sim_arg_count(args, "requests", 1, MOST_REQUESTS, &input->counted_requests, error) ||
	    sim_arg_count(args, "objects", 1, WORKLOAD_MAX_OBJECTS, &demand->objects, error) ||
	    sim_arg_count(args, "containers", 1, TRACE_MAX_CONTAINERS, &containers, error) ||
	    sim_arg_real(args, "alpha", 0, 10, &demand->alpha, error) ||
	    sim_arg_real(args, "on", 1e-6, 1e9, &demand->on_time, error) ||
	    sim_arg_real(args, "off", 1e-6, 1e9, &demand->off_time, error) ||
	    sim_arg_real(args, "mean-volume", 0.01, 1e9, &demand->mean_volume, error) ||
	    sim_arg_real(args, "pareto", 1.01, 100, &demand->pareto, error))
		return -EINVAL;
	settings->containers = (uint32_t)containers;
	settings->block_bytes = input->setup.block_bytes;
	settings->seed = input->setup.seed;
	return 0;
}

int input_parse(struct input *input, const struct sim_args *args, struct error *error)
{
	*input = (struct input){
		.setup = {.seed = POLICY_DEFAULT_SEED, .reads_only = sim_arg(args, "reads-only")},
		.trace_path = sim_arg(args, "trace"),
		.warmup_requests = INPUT_SCALED,
		.counted_requests = INPUT_SCALED,
	};
	if (!input->trace_path == !sim_arg(args, "workload"))
		return error_set(error, -EINVAL, "give either --trace FILE or --workload NAME");
	if (parse_costs(input, args, error) ||
	    parse_block_size(input, sim_arg(args, "block-size"), error) ||
	    sim_arg_count(args, "seed", 0, UINT64_MAX, &input->setup.seed, error) ||
	    sim_arg_count(args, "warmup", 0, MOST_REQUESTS, &input->warmup_requests, error))
		return -EINVAL;
	return input->trace_path ? parse_trace(input, args, error)
				 : parse_workload(input, args, error);
}

static int parse_disk(const char *text, struct read_cost *disk, struct error *error)
{
	const char *colon = strchr(text, ':');
	uint64_t wait_ns, bytes_per_s;
	char wait[32];

	if (!colon || colon - text >= (long)sizeof(wait))
		return error_set(error, -EINVAL,
				 "\"%s\" is not a seek time and a rate, like 8ms:180M", text);
	snprintf(wait, sizeof(wait), "%.*s", (int)(colon - text), text);
	if (parse_duration(wait, &wait_ns, error) || parse_rate(colon + 1, &bytes_per_s, error))
		return -EINVAL;
	if (!wait_ns)
		return error_set(error, -EINVAL, "the seek time of \"%s\" must be above zero",
				 text);
	*disk = (struct read_cost){(double)wait_ns, (double)wait_ns,
				   NS_PER_S / (double)bytes_per_s};
	return 0;
}

int input_parse_disks(struct input *input, const struct sim_args *args, struct error *error)
{
	struct replay_setup *setup = &input->setup;
	const char *around = sim_arg(args, "fetch-around");
	struct sim_list list;

	if (sim_arg_list(args, "disk", INPUT_MAX_DISKS, &list, error))
		return -EINVAL;
	for (size_t i = 0; i < list.count; i++) {
		if (parse_disk(list.items[i], &input->disks[i], error)) {
			error_prefix(error, "--disk");
			return -EINVAL;
		}
	}
	setup->disks = input->disks;
	setup->disk_count = list.count;
	if (around && !list.count)
		return error_set(error, -EINVAL, "--fetch-around goes only with --disk");

	int err = fetch_around_parse(around ?: "auto", &setup->fetch_around_bytes, error);

	if (err)
		error_prefix(error, "--fetch-around");
	return err;
}

int input_parse_cache_size(const struct input *input, const char *text, uint64_t *blocks,
			   struct error *error)
{
	uint32_t block_bytes = input->setup.block_bytes;
	uint64_t bytes = 0;
	int err = parse_size(text, &bytes, error);

	*blocks = bytes / block_bytes;
	if (!err && (!*blocks || *blocks > POLICY_MAX_BLOCKS))
		return error_set(error, -EINVAL, "\"%s\" is not from %s to %s", text,
				 format_size(block_bytes).text,
				 format_size((uint64_t)block_bytes * POLICY_MAX_BLOCKS).text);
	return err;
}

bool input_is_scaled(const struct input *input)
{
	return input->workload &&
	       (input->warmup_requests == INPUT_SCALED || input->counted_requests == INPUT_SCALED);
}

static uint64_t given_or(uint64_t requests, uint64_t scaled_requests)
{
	return requests == INPUT_SCALED ? scaled_requests : requests;
}

int input_open(struct input *input, uint32_t capacity_blocks, struct source **source,
	       struct error *error)
{
	uint64_t blocks = min_u64(capacity_blocks, input->settings.demand.objects);

	input->setup.warmup_requests =
		given_or(input->warmup_requests, WORKLOAD_WARMUP_PER_BLOCK * blocks);
	if (input->trace_path)
		return trace_open(input->trace_path, input->format, source, error);
	input->settings.requests =
		input->setup.warmup_requests +
		given_or(input->counted_requests, WORKLOAD_MEASURED_PER_BLOCK * blocks);
	return workload_open(input->workload, &input->settings, source, error);
}

void input_print_notes(void)
{
	puts("\nTrace formats:");
	for (const struct trace_format *const *format = trace_formats; *format; format++)
		printf("  %-12s %s\n", (*format)->name, (*format)->summary);
	printf("A line may have up to %d bytes and a request up to %s, in one of %d containers.\n",
	       TRACE_MAX_LINE_BYTES, format_size(TRACE_MAX_REQUEST_BYTES).text,
	       TRACE_MAX_CONTAINERS);
	puts("\nWorkloads:");
	for (const struct workload_type *type = workload_types; type->name; type++)
		printf("  %-12s %s\n", type->name, type->summary);
}
