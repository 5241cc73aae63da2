/* Random numbers of the shapes that a schedule needs. */
#include "tests/rig/schedule/schedule.h"

uint64_t below(struct schedule *schedule, uint64_t bound)
{
	return rng_below(&schedule->rng, bound);
}

bool one_in(struct schedule *schedule, uint64_t count)
{
	return !below(schedule, count);
}

uint64_t some_bytes(struct schedule *schedule, uint64_t bound)
{
	uint64_t units[] = {schedule->block_bytes, schedule->block_bytes, 512, 1};
	uint64_t unit = units[below(schedule, ARRAY_SIZE(units))];

	return align_down(below(schedule, bound), unit);
}

/* Spread over three orders of magnitude. */
uint64_t some_time_ns(struct schedule *schedule, uint64_t least_bound_ns)
{
	return below(schedule, least_bound_ns << below(schedule, 10));
}

struct disk *some_disk(struct schedule *schedule)
{
	return &schedule->rig->disks[below(schedule, RIG_DISKS)];
}
