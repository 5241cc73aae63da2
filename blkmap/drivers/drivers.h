/* The drivers, for the table in drivers.c. */
#pragma once

#include "blkmap/driver.h"

extern const struct driver nbd_driver;
extern const struct driver rbd_driver;
extern const struct driver file_driver; /* Last: it takes whatever is left. */
