/* The distributions of size and of volume. */
#include "bench/sim/model/demand.h"

#include <gsl/gsl_cdf.h>
#include <math.h>

/* Odd, and near the golden section of the classes, so that any few neighbours differ widely. */
#define CLASS_STRIDE 157

double demand_size(const struct demand *demand, uint64_t object)
{
	uint64_t class = (DEMAND_SIZE_CLASSES / 2 + object * CLASS_STRIDE) % DEMAND_SIZE_CLASSES;
	double quantile = ((double)class + 0.5) / DEMAND_SIZE_CLASSES;

	if (!demand->median_bytes)
		return 1;
	return ceil(demand->median_bytes * exp(demand->spread * gsl_cdf_ugaussian_Pinv(quantile)));
}

double demand_mean_size(const struct demand *demand)
{
	uint64_t classes = demand_size_classes(demand);
	uint64_t rounds = demand->objects / classes;
	double total = 0;

	for (uint64_t object = 0; object < classes; object++)
		total += demand_size(demand, object) *
			 (double)(rounds + (object < demand->objects % classes));
	return total / (double)demand->objects;
}

double demand_weight(const struct demand *demand, uint64_t object)
{
	if (demand->kind == DEMAND_ZIPF)
		return pow((double)object + 1, -demand->alpha);

	/* The most popular share s of the objects draws the share s^exponent of the requests. */
	double exponent = 1 - 1 / demand->pareto;
	double objects = (double)demand->objects;
	double through = pow(((double)object + 1) / objects, exponent);
	double own_part = -expm1(exponent * log1p(-1 / ((double)object + 1)));

	return demand->mean_volume * objects * through * own_part;
}
