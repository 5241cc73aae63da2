/* The workloads, and the step from an object's number to a request. */
#include "bench/sim/workload/workload.h"

#include <errno.h>
#include <stdlib.h>
#include <strings.h>

#include "bench/sim/model/traffic.h"
#include "policy/policy.h"
#include "util/rng.h"

#define PAPER_OBJECTS 100000
#define ONOFF_OBJECTS 140000
#define CDN_OBJECTS 20000
#define VIDEO_OBJECTS 1000
#define SIZED_OBJECT_SPACING (16 * MIB) /* More than the largest object. */
#define NURAND_A 8191
#define SHIFT_REQUESTS_PER_OBJECT 4

struct workload {
	struct source source;
	const struct workload_type *type;
	struct workload_settings settings;
	uint64_t drawn;
	struct rng rng;
	uint64_t stride; /* Between the objects of neighbouring ranks. */
	struct traffic *traffic;
	uint32_t sizes_bytes[DEMAND_SIZE_CLASSES]; /* 0 where an object is one block. */
};

/* A transaction draws each of its items afresh, so its bounds leave no mark on the traffic. */
static uint64_t draw_tpcc(struct workload *workload)
{
	uint64_t objects = workload->settings.demand.objects;
	uint64_t a = 1 + rng_below(&workload->rng, NURAND_A);
	uint64_t b = 1 + rng_below(&workload->rng, objects);

	return (a | b) % objects;
}

static uint64_t greatest_common_divisor(uint64_t a, uint64_t b)
{
	return b ? greatest_common_divisor(b, a % b) : a;
}

static int start_traffic(struct workload *workload, enum demand_kind kind)
{
	const double golden_section = 0.6180339887;
	struct demand *demand = &workload->settings.demand;

	workload->stride = (uint64_t)((double)demand->objects * golden_section);
	while (greatest_common_divisor(demand->objects, workload->stride) != 1)
		workload->stride++;
	demand->kind = kind;
	workload->traffic = traffic_open(demand, workload->settings.seed);
	return workload->traffic ? 0 : -ENOMEM;
}

static int start_zipf(struct workload *workload)
{
	return start_traffic(workload, DEMAND_ZIPF);
}

static int start_onoff(struct workload *workload)
{
	return start_traffic(workload, DEMAND_ONOFF);
}

static int start_sized(struct workload *workload, double median_bytes, double spread)
{
	struct demand *demand = &workload->settings.demand;

	demand->median_bytes = median_bytes;
	demand->spread = spread;
	for (unsigned i = 0; i < DEMAND_SIZE_CLASSES; i++)
		workload->sizes_bytes[i] = (uint32_t)demand_size(demand, i);
	return start_zipf(workload);
}

static int start_cdn(struct workload *workload)
{
	return start_sized(workload, 32 * KIB, 2);
}

static int start_video(struct workload *workload)
{
	return start_sized(workload, MIB, 0.6);
}

/* The stride spreads the popular objects evenly, so that every container has its share. */
static uint64_t draw_traffic(struct workload *workload)
{
	return traffic_next(workload->traffic) * workload->stride %
	       workload->settings.demand.objects;
}

static uint64_t draw_scan(struct workload *workload)
{
	return workload->drawn % 2 ? workload->settings.demand.objects + workload->drawn / 2
				   : draw_traffic(workload);
}

static uint64_t draw_shift(struct workload *workload)
{
	uint64_t objects = workload->settings.demand.objects;
	uint64_t phase = workload->drawn / (SHIFT_REQUESTS_PER_OBJECT * objects);

	return (draw_traffic(workload) + hash_u64(phase) % objects) % objects;
}

static uint64_t draw_loop(struct workload *workload)
{
	return workload->drawn % workload->settings.demand.objects;
}

static uint64_t draw_uniform(struct workload *workload)
{
	return rng_below(&workload->rng, workload->settings.demand.objects);
}

const struct workload_type workload_types[] = {
	{"tpcc", "the items of TPC-C's New-Order transactions", PAPER_OBJECTS, NULL, draw_tpcc},
	{"zipf", "popularity by a Zipf law", PAPER_OBJECTS, start_zipf, draw_traffic},
	{"onoff", "each object is asked for only during its own ON periods", ONOFF_OBJECTS,
	 start_onoff, draw_traffic},
	{"cdn", "zipf, on objects of 100 bytes to 10 MiB", CDN_OBJECTS, start_cdn, draw_traffic},
	{"video", "zipf, on files of about 256 blocks", VIDEO_OBJECTS, start_video, draw_traffic},
	{"scan", "zipf, with every other request going to an endless scan", PAPER_OBJECTS,
	 start_zipf, draw_scan},
	{"shift", "zipf, with new favourites after every 4 requests per object", PAPER_OBJECTS,
	 start_zipf, draw_shift},
	{"loop", "every object in turn, again and again", PAPER_OBJECTS, NULL, draw_loop},
	{"uniform", "every object equally likely", PAPER_OBJECTS, NULL, draw_uniform},
	{0},
};

const struct workload_type *workload_type_find(const char *name)
{
	for (const struct workload_type *type = workload_types; type->name; type++)
		if (!strcasecmp(type->name, name))
			return type;
	return NULL;
}

struct workload_settings workload_defaults(const struct workload_type *type)
{
	return (struct workload_settings){
		.seed = POLICY_DEFAULT_SEED,
		.block_bytes = TRACE_BLOCK_BYTES,
		.containers = 1,
		.demand = {.objects = type->default_objects,
			   .alpha = 0.9,
			   .on_time = 7,
			   .off_time = 63,
			   .mean_volume = 10,
			   .pareto = 2.5},
	};
}

static int workload_next(struct source *source, struct trace_request *request, struct error *error)
{
	struct workload *workload = container_of(source, struct workload, source);
	const struct workload_settings *settings = &workload->settings;

	if (workload->drawn == settings->requests)
		return 0;

	uint64_t object = workload->type->draw(workload);
	uint64_t range = (settings->demand.objects - 1) / settings->containers + 1;
	uint64_t container = min_u64(object / range, settings->containers - 1);
	uint32_t size_bytes = workload->sizes_bytes[object % DEMAND_SIZE_CLASSES];
	uint64_t spacing_bytes = size_bytes ? SIZED_OBJECT_SPACING : settings->block_bytes;

	workload->drawn++;
	*request = (struct trace_request){
		.container = (uint16_t)container,
		.offset_bytes = (object - container * range) * spacing_bytes,
		.length_bytes = size_bytes ?: settings->block_bytes,
	};
	return 1;
}

static double workload_progress(const struct source *source)
{
	const struct workload *workload = container_of(source, struct workload, source);

	return (double)workload->drawn / (double)workload->settings.requests;
}

static void workload_close(struct source *source)
{
	struct workload *workload = container_of(source, struct workload, source);

	traffic_close(workload->traffic);
	free(workload);
}

int workload_open(const struct workload_type *type, const struct workload_settings *settings,
		  struct source **source, struct error *error)
{
	struct workload *workload = malloc(sizeof(*workload));

	if (!workload)
		return error_set(error, -ENOMEM, "out of memory");
	*workload = (struct workload){
		.source = {type->name, workload_next, workload_progress, workload_close},
		.type = type,
		.settings = *settings,
		.rng = {settings->seed},
	};
	if (type->start && type->start(workload)) {
		workload_close(&workload->source);
		return error_set(error, -ENOMEM, "out of memory for the workload's objects");
	}
	*source = &workload->source;
	return 0;
}
