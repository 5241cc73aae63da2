/* Opening and closing an image within a time limit. These block, and work on any thread. */
#pragma once

#include "blkmap/drivers/rbd/image.h"

/* Each step may take the configured timeout, and the lock of a dead holder a minute more. */
int ceph_session_open(const struct device_config *config, struct image **image,
		      struct error *error);

/* Frees the image, now or, if the cluster is silent, once it answers. */
void ceph_session_close(struct image *image);
