/*
 * Synthetic traffic. A workload reads one object, mostly of one block, in each request. The objects
 * lie in equal ranges, one for each container. The same settings always give the same requests.
 */
#pragma once

#include "bench/sim/model/demand.h"
#include "bench/sim/trace/source.h"

#define WORKLOAD_MAX_OBJECTS 100000000

/* The ANCR paper warms up for 180 accesses per cached block, and then measures over 20. */
#define WORKLOAD_WARMUP_PER_BLOCK 180
#define WORKLOAD_MEASURED_PER_BLOCK 20

struct workload_settings {
	uint64_t requests;
	uint64_t seed;
	uint32_t block_bytes;
	uint32_t containers;
	struct demand demand; /* The number of objects, and their popularity. */
};

struct workload;

struct workload_type {
	const char *name;
	const char *summary;
	uint32_t default_objects;
	int (*start)(struct workload *workload); /* Returns 0 or -ENOMEM. May be NULL. */
	/* The next object. Numbers past the last one extend the last container. */
	uint64_t (*draw)(struct workload *workload);
};

/* Every workload, ending in a zeroed row. */
extern const struct workload_type workload_types[];

/* By name in any letter case, or NULL. */
const struct workload_type *workload_type_find(const char *name);

/* The papers' settings, for one container and no requests. */
struct workload_settings workload_defaults(const struct workload_type *type);

/* Returns 0 or -ENOMEM. */
int workload_open(const struct workload_type *type, const struct workload_settings *settings,
		  struct source **source, struct error *error);
