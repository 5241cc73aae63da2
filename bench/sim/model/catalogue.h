/*
 * A demand as the models see it: groups of objects that are alike. A sum over the groups stands for
 * the sum or the integral over the objects, so that a billion of them cost no more than a thousand.
 */
#pragma once

#include "bench/sim/model/demand.h"

struct group {
	double objects; /* Need not be whole. */
	double size;
	double on_rate;	   /* An object's requests for each unit of time, while it is ON. */
	double stop_rate;  /* At which an ON period ends; 0 if none does. */
	double start_rate; /* At which an OFF period ends. */
	bool barred;	   /* No cache admits them. */
};

/* A zeroed struct is empty. */
struct catalogue {
	struct group *groups;
	size_t count;
};

/* Add the objects of a demand, in new groups at the end. Returns 0 or -ENOMEM. */
int catalogue_add(struct catalogue *catalogue, const struct demand *demand);
void catalogue_free(struct catalogue *catalogue);

/* One object of an ON-OFF demand. */
struct group group_onoff(const struct demand *demand, double volume);

/* An object's requests for each unit of time, in the long run. */
static inline double group_rate(const struct group *group)
{
	if (!group->stop_rate)
		return group->on_rate;
	return group->on_rate * group->start_rate / (group->start_rate + group->stop_rate);
}
