/* Every kind of source. The first to claim one gets it. */
#include "blkmap/drivers/drivers.h"

static const struct driver *const drivers[] = {
	&nbd_driver,
	&rbd_driver,
	&file_driver,
};

const struct driver *driver_find(const char *source)
{
	size_t i = 0;

	while (i + 1 < ARRAY_SIZE(drivers) && !drivers[i]->claims(source))
		i++;
	return drivers[i];
}
