/* The options that say which requests to play and what a miss costs, for any command to take. */
#pragma once

#include "bench/sim/command.h"
#include "bench/sim/replay.h"
#include "bench/sim/trace/trace.h"
#include "bench/sim/workload/workload.h"

/* Rows for a command's table of options. */
// clang-format off
#define INPUT_OPTIONS \
	{"trace", "FILE", "the trace: plain, zstd, gzip or tar; - is standard input"}, \
	{"format", "NAME", "its format (default: recognised from the content)"}, \
	{"reads-only", NULL, "skip its writes"}, \
	{"workload", "NAME", "built-in traffic, instead of a trace"}, \
	{"requests", "N", "how many of its requests to count (default: 20 per block of cache)"}, \
	{"objects", "M", "how many objects it draws from (default 100000 for most)"}, \
	{"containers", "N", "how many containers hold them (default: one for each latency)"}, \
	{"alpha", "A", "the exponent of its Zipf law (default 0.9)"}, \
	{"on", "T", "onoff: the mean length of an ON period (default 7)"}, \
	{"off", "T", "onoff: the mean length of an OFF period (default 63)"}, \
	{"mean-volume", "V", "onoff: the mean of the requests in an ON period (default 10)"}, \
	{"pareto", "B", "onoff: the exponent of their Pareto law (default 2.5)"}, \
	{"latency", "L0,L1,...", "the cost of a miss in each container: numbers or times (default 1)"}, \
	{"warmup", "REQUESTS", "played but not counted (default 0; workloads: 180 per block of cache)"}, \
	{"block-size", "SIZE", "the cache block, 4K to 1M (default 4K)"}, \
	{"seed", "S", "for workloads and for policies that use chance (default 1)"}

#define DISK_OPTIONS \
	{"disk", "SEEK:RATE,...", "count the waiting on a disk for each container: 8ms:180M"}, \
	{"fetch-around", "SIZE", "with --disk, as in the server: a size, off or auto (default auto)"}
// clang-format on

#define INPUT_MAX_DISKS 256

struct input {
	struct replay_setup setup;
	double costs[TRACE_MAX_CONTAINERS];
	struct read_cost disks[INPUT_MAX_DISKS];

	const char *trace_path;		   /* NULL for a workload. */
	const struct trace_format *format; /* NULL: any. */

	const struct workload_type *workload;
	struct workload_settings settings;
	uint64_t warmup_requests, counted_requests; /* INPUT_SCALED if not given. */
};

#define INPUT_SCALED UINT64_MAX

/* Returns 0 or -EINVAL. `input` then points into itself, so it must not be copied. */
int input_parse(struct input *input, const struct sim_args *args, struct error *error);

/* Then, for a command that takes DISK_OPTIONS. */
int input_parse_disks(struct input *input, const struct sim_args *args, struct error *error);

/* A size such as "2G", in the input's blocks. */
int input_parse_cache_size(const struct input *input, const char *text, uint64_t *blocks,
			   struct error *error);

/* Whether the requests depend on the size of the cache, so that each size needs its own source. */
bool input_is_scaled(const struct input *input);

/* Start the requests for a cache of this size, and set `setup.warmup_requests` to match. */
int input_open(struct input *input, uint32_t capacity_blocks, struct source **source,
	       struct error *error);

/* The formats and the workloads, for a command's help. */
void input_print_notes(void);
