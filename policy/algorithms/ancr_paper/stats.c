/* The formulas of sections 3.1 to 3.3, with the paper's symbols beside them. */
#include "policy/algorithms/ancr_paper/stats.h"

#include <math.h>

#define MIN_INSERT_PROBABILITY 0.05
#define THRESHOLD_BLOCKS 100

/* Measured latencies are never exactly equal, so those within this ratio count as such. */
#define EQUAL_COST_RATIO 1.5

static void estimate(struct paper_class *class)
{
	if (class->first_pass_hits > 1) {
		class->active = true;
		class->first_pass_yield = (double)class->first_pass_hits / class->first_pass_blocks;
		class->first_pass_blocks = 0;
		class->first_pass_hits = 0;
	}
	if (class->good_blocks > 1 && class->second_chance_blocks) {
		double mean_wait = (double)class->accesses_till_first_hit / class->good_blocks;

		/* Rj = P(A|Bj) / Tj */
		class->unhit_rate =
			(double)class->good_blocks / class->second_chance_blocks / mean_wait;
		class->second_chance_blocks = 0;
		class->good_blocks = 0;
		class->accesses_till_first_hit = 0;
	}
}

/* (C0j / C0max) (lambda of jmax / lambda j), where the second factor is at most 1. */
static double insert_probability(const struct paper_class *class, double cost, double best_cost,
				 uint32_t best_arrivals)
{
	if (!class->active || best_cost == 0)
		return 1;

	double probability = cost * class->first_pass_yield / best_cost;

	if (class->arrivals > best_arrivals)
		probability *= (double)best_arrivals / class->arrivals;
	return fmin(1, fmax(probability, MIN_INSERT_PROBABILITY));
}

void paper_stats_close_window(struct paper_stats *stats, const struct policy *policy,
			      uint64_t start)
{
	double best_cost = 0, cheapest = INFINITY, dearest = 0;
	uint32_t best_arrivals = 0;

	for (uint32_t id = 0; id < policy->class_limit; id++) {
		struct paper_class *class = &stats->classes[id];
		double cost = policy->classes[id].cost;

		estimate(class);
		if (class->last_access <= start)
			continue;
		cheapest = fmin(cheapest, cost);
		dearest = fmax(dearest, cost);
		if (class->active && cost * class->first_pass_yield > best_cost) {
			best_cost = cost * class->first_pass_yield;
			best_arrivals = class->arrivals;
		}
	}
	stats->costs_differ = dearest > cheapest * EQUAL_COST_RATIO;
	for (uint32_t id = 0; id < policy->class_limit; id++) {
		struct paper_class *class = &stats->classes[id];

		class->insert_probability = insert_probability(class, policy->classes[id].cost,
							       best_cost, best_arrivals);
		class->arrivals = 0;
	}
}

void paper_threshold_add(struct paper_threshold *threshold, double removed_cost)
{
	threshold->greatest = fmax(threshold->greatest, removed_cost);
	threshold->sum += removed_cost;
	threshold->sum_of_squares += removed_cost * removed_cost;
	if (++threshold->count < THRESHOLD_BLOCKS)
		return;

	double mean = threshold->sum / THRESHOLD_BLOCKS;
	double variance = fmax(0, threshold->sum_of_squares / THRESHOLD_BLOCKS - mean * mean);

	*threshold = (struct paper_threshold){.cost = threshold->greatest + sqrt(variance)};
}
