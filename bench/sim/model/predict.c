/*
 * Che's approximation. Given a cache's eviction time, each object's state is independent of the
 * others'; the eviction time is the one at which their mean occupancies add up to the cache's size.
 * A tree is solved level by level, from the leaves up.
 */
#include <errno.h>
#include <gsl/gsl_roots.h>
#include <stdlib.h>

#include "bench/sim/model/knapsack.h"
#include "bench/sim/model/miss_stream.h"
#include "bench/sim/model/tally.h"

/* The root is sought in the logarithm of the time. */
#define LOG_TIME_LIMIT 200.0
#define LOG_TIME_TOLERANCE 1e-7
#define MAX_ITERATIONS 200

struct group_state {
	struct interarrival interarrival; /* At a leaf. */
	double admission;
	double hit_share; /* Of its chunks, at the levels so far. */
	double any_share;
};

struct solver {
	const struct scenario *scenario;
	const struct catalogue *catalogue;
	struct group_state *states;  /* One for each group. */
	struct miss_stream *streams; /* The same, once a level with evictions is behind us. */
	double capacity;
	bool names_are_solved; /* 2-LRU: its list of names, which comes first. */
	gsl_root_fsolver *roots;
};

/* An object in one cache. */
struct steady_state {
	double stored;	  /* Just after a request, some of it is there. */
	double any_share; /* A request finds some of it. */
	double hit_share; /* The share of its chunks that a request finds... */
	double occupancy; /* ...and that is there on average over time. */
};

/*
 * gLRU holds the chunks that the k-th request adds if the last k inter-arrival times were all short
 * enough (Friedlander and Aggarwal, equations 5 and 7). Returns how many it holds just after a
 * request, which is never more than the whole cache.
 */
static double glru_chunks(const struct solver *solver, struct retention retention)
{
	const struct scenario *scenario = solver->scenario;
	double left = fmin(scenario->chunks, solver->capacity), sum = 0, chance = 1;

	if (!scenario->growth && retention.lost > 0 && retention.lost < 1) {
		double steps = floor(left / scenario->step_chunks);
		double log_all_kept = steps * log1p(-retention.lost);

		sum = scenario->step_chunks * -expm1(log_all_kept) / retention.lost;
		return sum + (left - steps * scenario->step_chunks) * exp(log_all_kept);
	}
	if (retention.lost <= 0)
		return left;
	for (unsigned k = 1; left > 0 && chance > 1e-15; k++) {
		double added = fmin(scenario->step_chunks * pow(k, scenario->growth), left);

		sum += added * chance;
		left -= added;
		chance *= retention.kept;
	}
	return sum;
}

static struct retention retention_of(const struct solver *solver, size_t i, double time)
{
	struct ttl ttl = {time, solver->scenario->policy == MODEL_RANDOM};

	if (isinf(time))
		return (struct retention){.kept = 1, .time_share = 1};
	if (!time)
		return (struct retention){.lost = 1};
	if (solver->streams)
		return miss_stream_retention(&solver->streams[i], ttl);
	return interarrival_retention(&solver->states[i].interarrival, ttl);
}

/* stored = hit + q (1 - hit) and hit = stored * kept (Garetto et al., section VI). */
static struct steady_state steady_state_of(const struct solver *solver, size_t i, double time)
{
	double q = solver->states[i].admission;

	if (!q)
		return (struct steady_state){0};

	struct retention retention = retention_of(solver, i, time);
	double stored = q / (retention.lost + q * retention.kept);

	/*
	 * Under 2-LRU, q is the chance that a request comes soon enough for the name still to be
	 * listed. The paper takes that to be independent of a miss, which errs by up to 0.06 with
	 * large caches. In fact such a request stores the object, one later than the eviction time
	 * finds it gone, and any other changes nothing.
	 */
	if (solver->scenario->policy == MODEL_2_LRU && solver->names_are_solved)
		stored = q / (q + fmin(retention.lost, 1 - q));

	double share = stored;

	if (solver->scenario->policy == MODEL_GLRU)
		share *= glru_chunks(solver, retention) / solver->scenario->chunks;
	return (struct steady_state){
		.stored = stored,
		.any_share = fmin(stored * retention.kept, 1),
		.hit_share = fmin(share * retention.kept, 1),
		.occupancy = share * retention.time_share,
	};
}

static double excess_occupancy(double log_time, void *context)
{
	const struct solver *solver = context;
	double time = exp(log_time), sum = 0;

	for (size_t i = 0; i < solver->catalogue->count; i++) {
		const struct group *group = &solver->catalogue->groups[i];

		sum += group->objects * group->size * steady_state_of(solver, i, time).occupancy;
	}
	return sum * solver->scenario->chunks / solver->capacity - 1;
}

/* The search starts from `guess`, which is above 0. */
static double eviction_time(struct solver *solver, double guess)
{
	gsl_function function = {excess_occupancy, solver};
	double low = log(guess) - 1, high = log(guess);

	if (!solver->capacity)
		return 0;
	/* The margin covers the rounding of a sum that should equal the capacity. */
	if (excess_occupancy(INFINITY, solver) < 1e-9)
		return INFINITY;
	for (int step = 1; excess_occupancy(high, solver) < 0; step *= 2) {
		if (high > LOG_TIME_LIMIT)
			return INFINITY;
		low = high;
		high += step;
	}
	for (int step = 1; excess_occupancy(low, solver) > 0; step *= 2) {
		if (low < -LOG_TIME_LIMIT)
			return 0;
		high = low;
		low -= step;
	}
	gsl_root_fsolver_set(solver->roots, &function, low, high);
	for (int i = 0; i < MAX_ITERATIONS && high - low > LOG_TIME_TOLERANCE; i++) {
		gsl_root_fsolver_iterate(solver->roots);
		low = gsl_root_fsolver_x_lower(solver->roots);
		high = gsl_root_fsolver_x_upper(solver->roots);
	}
	return exp(gsl_root_fsolver_root(solver->roots));
}

static double disk_speed(const struct group *group)
{
	return group->size / disk_service_s(group->size);
}

static void set_admissions(struct solver *solver)
{
	const struct scenario *scenario = solver->scenario;
	const struct catalogue *catalogue = solver->catalogue;
	double greatest_speed = 0;

	for (size_t i = 0; i < catalogue->count; i++)
		greatest_speed = fmax(greatest_speed, disk_speed(&catalogue->groups[i]));
	for (size_t i = 0; i < catalogue->count; i++) {
		const struct group *group = &catalogue->groups[i];
		double *admission = &solver->states[i].admission;

		if (group->barred || (group->size > 1 && group->size > solver->capacity))
			*admission = 0;
		else if (scenario->policy == MODEL_QI_LRU)
			*admission =
				qi_lru_probability(disk_speed(group), greatest_speed, scenario->q);
		else
			*admission = scenario->q;
	}
	if (scenario->policy != MODEL_2_LRU)
		return;

	/* The list of names is an LRU cache of the same size, and a miss enters if it hits there.
	 */
	double names_time = eviction_time(solver, 1);

	for (size_t i = 0; i < catalogue->count; i++)
		solver->states[i].admission = steady_state_of(solver, i, names_time).hit_share;
	solver->names_are_solved = true;
}

/* Pass the misses of a level, whose eviction time is above 0 and finite, on to the next. */
static int ascend(struct solver *solver, double time)
{
	const struct scenario *scenario = solver->scenario;
	struct miss_stream *streams = solver->streams;

	assert(solver->catalogue->count);
	if (!streams && !(streams = calloc(solver->catalogue->count, sizeof(*streams))))
		return -ENOMEM;
	for (size_t i = 0; i < solver->catalogue->count; i++) {
		struct steady_state state = steady_state_of(solver, i, time);
		struct cache_response response = {
			.ttl = {time, scenario->policy == MODEL_RANDOM},
			.admission = solver->states[i].admission,
			.stored = state.stored,
			.miss_ratio = 1 - state.hit_share,
		};

		if (!solver->streams)
			miss_stream_start(&streams[i], &solver->catalogue->groups[i], time,
					  tree_leaves(&scenario->tree));
		miss_stream_ascend(&streams[i], &response, scenario->tree.fanout);
	}
	solver->streams = streams;
	return 0;
}

static double group_requests(const struct group *group)
{
	return group->objects * group_rate(group);
}

/* What is left over after the last whole object, or under gLRU the last chunk, holds nothing. */
static double usable_size(const struct scenario *scenario, unsigned level)
{
	double unit = scenario->policy == MODEL_GLRU ? 1 : scenario->chunks;

	return floor(scenario_size_at(scenario, level) / unit) * unit;
}

static int solve_levels(struct solver *solver, struct tally *tally, struct outcome *outcome)
{
	const struct scenario *scenario = solver->scenario;
	double time = 0;

	for (unsigned level = 0; level < scenario->tree.levels; level++) {
		/* Above a level that holds everything, nothing arrives and nothing is evicted. */
		if (isinf(time)) {
			outcome->levels[level].eviction_time = INFINITY;
			continue;
		}
		if (time && ascend(solver, time))
			return -ENOMEM;
		solver->capacity = usable_size(scenario, level);
		set_admissions(solver);
		time = outcome->levels[level].eviction_time = eviction_time(solver, time ?: 1);
		for (size_t i = 0; i < solver->catalogue->count; i++) {
			struct group_state *totals = &solver->states[i];
			struct steady_state state = steady_state_of(solver, i, time);
			double arriving = 1 - totals->hit_share;

			tally_add_level(tally, level,
					group_requests(&solver->catalogue->groups[i]) * arriving,
					state.hit_share);
			totals->hit_share += arriving * state.hit_share;
			totals->any_share += arriving * state.any_share;
		}
	}
	return 0;
}

static int solve_knapsack(struct solver *solver, struct tally *tally, struct outcome *outcome)
{
	double *shares = knapsack_fill(solver->catalogue, solver->scenario->size);

	if (!shares)
		return -ENOMEM;
	for (size_t i = 0; i < solver->catalogue->count; i++) {
		solver->states[i].hit_share = solver->states[i].any_share = shares[i];
		tally_add_level(tally, 0, group_requests(&solver->catalogue->groups[i]), shares[i]);
	}
	outcome->levels[0].eviction_time = INFINITY;
	free(shares);
	return 0;
}

static int solve(struct solver *solver, struct outcome *outcome)
{
	const struct catalogue *catalogue = solver->catalogue;
	struct tally tally = {0};

	for (size_t i = 0; i < catalogue->count; i++)
		solver->states[i].interarrival = interarrival_of(&catalogue->groups[i]);

	int err = solver->scenario->policy == MODEL_KNAPSACK
			  ? solve_knapsack(solver, &tally, outcome)
			  : solve_levels(solver, &tally, outcome);

	if (err)
		return err;
	for (size_t i = 0; i < catalogue->count; i++)
		tally_add(&tally, group_requests(&catalogue->groups[i]), catalogue->groups[i].size,
			  solver->states[i].hit_share, solver->states[i].any_share);
	tally_finish(&tally, outcome);
	outcome->request_rate = tally.requests;
	return 0;
}

int model_predict_for(const struct scenario *scenario, const struct catalogue *catalogue,
		      struct outcome *outcome, struct error *error)
{
	struct solver solver = {
		.scenario = scenario,
		.catalogue = catalogue,
		.states = calloc(catalogue->count, sizeof(*solver.states)),
		.roots = gsl_root_fsolver_alloc(gsl_root_fsolver_brent),
	};

	*outcome = (struct outcome){0};

	int err = solver.states && solver.roots ? solve(&solver, outcome) : -ENOMEM;

	gsl_root_fsolver_free(solver.roots);
	free(solver.streams);
	free(solver.states);
	return err ? error_set(error, err, "not enough memory for the model") : 0;
}

int model_predict(const struct scenario *scenario, struct outcome *outcome, struct error *error)
{
	struct catalogue catalogue = {0};
	int err = catalogue_add(&catalogue, &scenario->demand);

	if (err)
		error_format(error, "not enough memory for the model");
	else
		err = model_predict_for(scenario, &catalogue, outcome, error);
	catalogue_free(&catalogue);
	return err;
}
