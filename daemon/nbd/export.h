/* Containers as clients find them. A list of exports is in order of creation. */
#pragma once

#include "daemon/cache/container.h"
#include "daemon/export/allow.h"
#include "daemon/nbd/fence.h"

struct nbd_export {
	struct list link;
	struct container *container;
	uint64_t serial; /* Above 0, rising and never reused: a safe way to remember an export. */
	bool hidden;
	bool held;
	struct list clients;
	struct allow_list allow;
	struct fence fence;
};

/* By a name off the wire. NULL if unknown or hidden. */
struct nbd_export *export_find(const struct list *exports, const uint8_t *name, size_t length);

/* NULL if the container is not exported. */
struct nbd_export *export_of(const struct list *exports, const struct container *container);

/* The transmission flags. */
uint16_t export_flags(const struct nbd_export *export, bool structured_replies);
