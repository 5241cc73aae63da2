/* The name of a Ceph image: rbd:POOL/[NAMESPACE/]IMAGE[@SNAPSHOT][:OPTION=VALUE]... */
#pragma once

#include <limits.h>

#include "blkmap/device.h"

#define RBD_NAME_BYTES 256

/* What is absent is empty. */
struct rbd_source {
	char spec[4 * RBD_NAME_BYTES]; /* The image, as Ceph's tools write it. */
	char pool[RBD_NAME_BYTES];
	char namespace[RBD_NAME_BYTES];
	char image[RBD_NAME_BYTES];
	char snapshot[RBD_NAME_BYTES];

	char user[RBD_NAME_BYTES]; /* Without "client.". */
	char conf[PATH_MAX];
	char keyring[PATH_MAX];
};

bool rbd_source_claims(const char *source);

/* The options `id`, `conf` and `keyring` win over the configuration's keys. */
int rbd_source_parse(const struct device_config *config, struct rbd_source *source,
		     struct error *error);
