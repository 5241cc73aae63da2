/* Takes the driver's place in a build without librbd's headers, to say what is missing. */
#include <errno.h>

#include "blkmap/drivers/drivers.h"
#include "blkmap/drivers/rbd/source.h"

static int refuse(const struct device_config *config, struct driver_handle **handle,
		  struct error *error)
{
	return error_set(error, -ENOTSUP,
			 "this ancrd was built without Ceph; install the package librbd-dev and "
			 "build it again");
}

const struct driver rbd_driver = {
	.name = "rbd",
	.claims = rbd_source_claims,
	.open = refuse,
};
