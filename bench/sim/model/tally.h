/* Adds requests up into an outcome, for the models and the simulations alike. */
#pragma once

#include "bench/sim/model/model.h"
#include "policy/algorithms/admission.h"

/* A zeroed struct is empty. */
struct tally {
	double requests, hits, any_hits;
	double bytes, hit_bytes, disk_s;
	double level_requests[TREE_MAX_LEVELS], level_hits[TREE_MAX_LEVELS];
};

/* Requests for objects of one size. They find `hit_share` of the chunks, and `any_share` one. */
static inline void tally_add(struct tally *tally, double requests, double size, double hit_share,
			     double any_share)
{
	tally->requests += requests;
	tally->hits += requests * hit_share;
	tally->any_hits += requests * any_share;
	tally->bytes += requests * size;
	tally->hit_bytes += requests * size * hit_share;
	tally->disk_s += requests * (1 - hit_share) * disk_service_s(size);
}

static inline void tally_add_level(struct tally *tally, unsigned level, double requests,
				   double hit_share)
{
	tally->level_requests[level] += requests;
	tally->level_hits[level] += requests * hit_share;
}

/* Fill in the ratios and the disk time. There has been at least one request. */
static inline void tally_finish(const struct tally *tally, struct outcome *outcome)
{
	outcome->hit_ratio = tally->hits / tally->requests;
	outcome->any_hit_ratio = tally->any_hits / tally->requests;
	outcome->byte_hit_ratio = tally->hit_bytes / tally->bytes;
	outcome->disk_s = tally->disk_s / tally->requests;
	for (unsigned level = 0; level < TREE_MAX_LEVELS && tally->level_requests[level]; level++)
		outcome->levels[level].hit_ratio =
			tally->level_hits[level] / tally->level_requests[level];
}
