/* The queue counts time in mean services of a chunk, so that it is the same at every speed. */
#include "bench/sim/paper/video.h"

#include <errno.h>
#include <gsl/gsl_sort_double.h>

#include "bench/sim/model/traffic.h"
#include "bench/sim/object/cache.h"
#include "policy/algorithms/admission.h"
#include "util/rng.h"

#define VIDEOS 1000
#define LEAST_LENGTH_S 300
#define MOST_LENGTH_S 3600
#define LENGTH_PARETO 2.0
#define VIDEO_MB_PER_S 3.13

static const double alphas[] = {0.8, 1.2};
static const double cache_shares[] = {0.1, 0.2};
static const double chunk_lengths_s[] = {1, 2, 3, 4};

static const double delays_s[] = {3, 4};
static const double loads[] = {0.1, 0.5, 0.9};
static const double speeds_mb_per_s[] = {1, 2, 10, 30};

#define DELAYS ARRAY_SIZE(delays_s)
#define LOADS ARRAY_SIZE(loads)
#define SPEEDS ARRAY_SIZE(speeds_mb_per_s)

_Static_assert(DELAYS *LOADS *SPEEDS == VIDEO_TRIALS_PER_RUN, "the trials of a run");

struct system {
	struct demand demand;
	double chunk_s;
	uint64_t chunk_bytes;
	uint32_t chunks[VIDEOS];
	double total_chunks, chunks_per_request;
	struct traffic *traffic;
	struct object_cache *cache;
	struct rng arrivals, services;
	double backlog[LOADS];
	double requested_chunks;
};

/* The fetching of one video's missing chunks, from the moment at which the server turns to it. */
struct download {
	double work;
	double lateness_s[SPEEDS]; /* The most by which a chunk trails its place in the video. */
};

static double draw_exponential(struct rng *rng)
{
	return -log(1 - rng_unit(rng));
}

static void draw_videos(struct system *system, enum video_order order)
{
	double lengths_s[VIDEOS], total_weight = 0;

	for (size_t i = 0; i < VIDEOS; i++)
		lengths_s[i] = fmin(
			LEAST_LENGTH_S * exp(draw_exponential(&system->arrivals) / LENGTH_PARETO),
			MOST_LENGTH_S);
	if (order != VIDEO_UNRELATED)
		gsl_sort(lengths_s, 1, VIDEOS);
	for (size_t i = 0; i < VIDEOS; i++) {
		double length_s = lengths_s[order == VIDEO_LONGEST_FIRST ? VIDEOS - 1 - i : i];
		double weight = demand_weight(&system->demand, i);

		system->chunks[i] = (uint32_t)ceil(length_s / system->chunk_s);
		system->total_chunks += system->chunks[i];
		system->chunks_per_request += weight * system->chunks[i];
		total_weight += weight;
	}
	system->chunks_per_request /= total_weight;
}

/* For segLRU: the initial segments that come nearest to a quarter of all chunks. */
static uint32_t initial_segments(const struct system *system)
{
	return 1 + (uint32_t)lround(log2(system->total_chunks / VIDEOS / 4));
}

static double service_s(const struct system *system, size_t speed)
{
	return system->chunk_s * VIDEO_MB_PER_S / speeds_mb_per_s[speed];
}

static struct download fetch(struct system *system, uint32_t chunks, struct span cached)
{
	uint64_t first_cached = cached.start_bytes / system->chunk_bytes;
	uint64_t end_cached = first_cached + cached.length_bytes / system->chunk_bytes;
	struct download download = {0};
	double services_s[SPEEDS];

	for (size_t speed = 0; speed < SPEEDS; speed++) {
		download.lateness_s[speed] = -INFINITY;
		services_s[speed] = service_s(system, speed);
	}
	for (uint32_t chunk = 0; chunk < chunks; chunk++) {
		if (chunk >= first_cached && chunk < end_cached)
			continue;
		download.work += draw_exponential(&system->services);
		for (size_t speed = 0; speed < SPEEDS; speed++) {
			double lateness_s =
				download.work * services_s[speed] - chunk * system->chunk_s;

			if (lateness_s > download.lateness_s[speed])
				download.lateness_s[speed] = lateness_s;
		}
	}
	return download;
}

static void serve(struct system *system, struct video_trial *trials)
{
	uint32_t video = (uint32_t)traffic_next(system->traffic), chunks = system->chunks[video];
	struct span cached =
		object_cache_request(system->cache, video, chunks * system->chunk_bytes);
	struct download download = fetch(system, chunks, cached);
	double gap_at_full_load = draw_exponential(&system->arrivals) * system->chunks_per_request;

	for (size_t i = 0; i < VIDEO_TRIALS_PER_RUN; i++) {
		size_t delay = i % DELAYS, load = i / DELAYS % LOADS, speed = i / DELAYS / LOADS;
		double wait_s = system->backlog[load] * service_s(system, speed);
		double stall_s = fmax(wait_s + download.lateness_s[speed] - delays_s[delay], 0);
		double *sums = trials[i].measures;

		sums[VIDEO_CACHED_SHARE] +=
			(double)cached.length_bytes / (double)system->chunk_bytes;
		sums[VIDEO_MISSED_SHARE] += !cached.length_bytes;
		if (download.work)
			sums[VIDEO_DOWNLOAD_S] += wait_s + download.work * service_s(system, speed);
		sums[VIDEO_STALL_S] += stall_s;
		sums[VIDEO_STALLED_SHARE] += stall_s > 0;
	}
	system->requested_chunks += chunks;
	for (size_t load = 0; load < LOADS; load++)
		system->backlog[load] = fmax(
			system->backlog[load] + download.work - gap_at_full_load / loads[load], 0);
}

static void play(struct system *system, const struct video_setup *setup, struct video_trial *trials)
{
	for (uint64_t i = 0; i < setup->warmup_requests; i++) {
		uint32_t video = (uint32_t)traffic_next(system->traffic);

		object_cache_request(system->cache, video,
				     system->chunks[video] * system->chunk_bytes);
	}
	for (size_t i = 0; i < VIDEO_TRIALS_PER_RUN; i++)
		trials[i] = (struct video_trial){0};
	for (uint64_t i = 0; i < setup->requests; i++)
		serve(system, trials);
	for (size_t i = 0; i < VIDEO_TRIALS_PER_RUN; i++)
		for (size_t measure = 0; measure < VIDEO_MEASURES; measure++)
			trials[i].measures[measure] /= measure == VIDEO_CACHED_SHARE
							       ? system->requested_chunks
							       : (double)setup->requests;
}

int video_run(const struct video_setup *setup, unsigned run,
	      struct video_trial trials[VIDEO_TRIALS_PER_RUN])
{
	uint64_t seed = hash_u64(setup->seed * VIDEO_RUNS + run);
	struct system system = {
		.demand = {.objects = VIDEOS, .alpha = alphas[run % 2]},
		.chunk_s = chunk_lengths_s[run / 4],
		.arrivals = {hash_u64(seed + 1)},
		.services = {hash_u64(seed + 2)},
	};
	struct object_config config = OBJECT_DEFAULTS;

	draw_videos(&system, setup->order);
	system.chunk_bytes = config.chunk_bytes = (uint64_t)(system.chunk_s * VIDEO_MB_PER_S * 1e6);
	config.policy = object_policy_find(setup->policy);
	config.capacity_bytes =
		(uint64_t)(system.total_chunks * cache_shares[run / 2 % 2]) * system.chunk_bytes;
	config.max_objects = VIDEOS;
	config.seed = seed;
	config.initial_segments = initial_segments(&system);
	system.cache = object_cache_create(&config);
	system.traffic = traffic_open(&system.demand, seed);

	int err = system.cache && system.traffic ? 0 : -ENOMEM;

	if (!err)
		play(&system, setup, trials);
	traffic_close(system.traffic);
	object_cache_destroy(system.cache);
	return err;
}
