/*
 * Each class is taken to have had one more miss, of one block that was read alone. So one whose
 * misses have all decayed away is back at that.
 */
#include "policy/advisor/miss_costs.h"

#include <math.h>

#include "policy/advisor/decay.h"

#define FEW_MISSES 16 /* Too few to go by. */

static void scale(struct miss_costs *costs, double factor)
{
	for (uint32_t id = 0; id < costs->class_limit; id++) {
		struct miss_tally *sum = &costs->classes[id];

		sum->requests *= factor;
		sum->blocks *= factor;
		sum->optional_blocks *= factor;
		sum->device = work_times(sum->device, factor);
		sum->tier = work_times(sum->tier, factor);
	}
}

void miss_costs_add(struct miss_costs *costs, class_id class, const struct miss_tally *tally,
		    bool live)
{
	struct miss_tally *sum = &costs->classes[class];

	costs->class_limit = (uint32_t)max_u64(costs->class_limit, class + 1U);
	sum->requests += tally->requests;
	sum->blocks += tally->blocks;
	sum->optional_blocks += tally->optional_blocks;
	work_add(&sum->device, tally->device);
	work_add(&sum->tier, tally->tier);
	if (live && tally->requests && decay_is_due(&costs->next_decay, costs->seen_requests++))
		scale(costs, DECAY_FACTOR);
}

void miss_costs_reset(struct miss_costs *costs)
{
	scale(costs, 0);
}

struct device_work miss_costs_work(const struct miss_costs *costs, class_id class, double requests,
				   double blocks, uint32_t block_bytes)
{
	const struct miss_tally *sum = &costs->classes[class];

	return (struct device_work){
		.waits = requests * (sum->device.waits + 1) / (sum->requests + 1),
		.near_waits = requests * sum->device.near_waits / (sum->requests + 1),
		.bytes = blocks * (sum->device.bytes + block_bytes) / (sum->blocks + 1),
	};
}

static double tier_share(double tier, double all, double backend_factor)
{
	return tier > 0 ? fmax(1 - backend_factor * (1 - tier / all), 0) : 0;
}

struct device_work miss_costs_tier_part(const struct miss_costs *costs, class_id class,
					struct device_work work, double backend_factor)
{
	struct device_work tier = costs->classes[class].tier, all = costs->classes[class].device;

	work.waits *= tier_share(tier.waits, all.waits, backend_factor);
	work.near_waits *= tier_share(tier.near_waits, all.near_waits, backend_factor);
	work.bytes *= tier_share(tier.bytes, all.bytes, backend_factor);
	return work;
}

double miss_costs_sample_factor(const struct miss_costs *costs, class_id class, double requests,
				double blocks)
{
	const struct miss_tally *sum = &costs->classes[class];

	if (blocks < FEW_MISSES || sum->requests < FEW_MISSES)
		return 1;
	return (blocks / requests) / (sum->blocks / sum->requests);
}

double miss_costs_absent_share(const struct miss_costs *costs, class_id class)
{
	const struct miss_tally *sum = &costs->classes[class];

	return 1 - sum->optional_blocks / (sum->blocks + 1);
}
