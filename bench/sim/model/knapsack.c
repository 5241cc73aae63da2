/* The greedy rule, which is optimal when an object may be cached in part. */
#include "bench/sim/model/knapsack.h"

#include <gsl/gsl_sort_double.h>
#include <stdlib.h>

#include "policy/algorithms/admission.h"

double *knapsack_fill(const struct catalogue *catalogue, double capacity_bytes)
{
	double *values = calloc(catalogue->count, sizeof(*values));
	size_t *order = calloc(catalogue->count, sizeof(*order));

	if (!values || !order) {
		free(values);
		free(order);
		return NULL;
	}
	for (size_t i = 0; i < catalogue->count; i++) {
		const struct group *group = &catalogue->groups[i];

		values[i] = -group_rate(group) * disk_service_s(group->size) / group->size;
	}
	gsl_sort_index(order, values, 1, catalogue->count);

	double *shares = values; /* The order is all that was wanted of them. */

	for (size_t i = 0; i < catalogue->count; i++) {
		const struct group *group = &catalogue->groups[order[i]];
		double taken_bytes = fmin(group->objects * group->size, capacity_bytes);

		shares[order[i]] = taken_bytes / (group->objects * group->size);
		capacity_bytes -= taken_bytes;
	}
	free(order);
	return shares;
}
