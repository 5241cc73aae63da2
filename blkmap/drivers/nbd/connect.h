/* Reaching the export that an NBD URI names. This blocks, and works on any thread. */
#pragma once

#include <libnbd.h>

#include "blkmap/device.h"

/*
 * Take a fresh handle through the handshake, within the configured timeout, and fill in the
 * source's size, identities and `tls`. With `inspect` the handle may be left negotiating.
 * -EBUSY means that the server takes no second client, and that an ancrd here is its first.
 */
int nbd_source_connect(struct nbd_handle *nbd, const struct device_config *config,
		       struct driver_handle *handle, struct error *error);
