/* A device that holds no data, and steady loads on it, for tests of where its time goes. */
#pragma once

#include "blkmap/device.h"
#include "util/rng.h"

#define assert_about(value, expected, share)                                                       \
	assert_in_range((uint64_t)(value), (uint64_t)((expected) * (1 - (share))),                 \
			(uint64_t)((expected) * (1 + (share))))

#define MODEL_BYTES (64 * GIB)
#define MODEL_MAX_DEPTH 128

/* Set the first group before model_start(). */
struct model {
	uint64_t service_ns; /* Of every command. May change at any time. */
	uint32_t threads;    /* Commands served at once, in their order; 0 for all. */
	struct device_config config;

	struct loop loop;
	struct device *device;
	uint64_t commands; /* All that it has got. */
	struct driver driver;
	struct driver_handle handle;
	uint64_t free_at_ns[MODEL_MAX_DEPTH];
};

void model_start(struct model *model);
void model_run(struct model *model, uint64_t ns);
void model_stop(struct model *model);

struct load_slot {
	struct device_io io;
	struct timer think;
	struct load *load;
	uint64_t sent_ns;
};

/* Set the first group before load_start(). Zeroes mean random 4K reads of the device at depth 1. */
struct load {
	enum io_op op;
	uint32_t depth;
	struct io_origin origin;
	uint64_t bytes, start_bytes, span_bytes;
	uint64_t think_ns;	/* Beyond a client's round trip. */
	bool sequential, syncs; /* The latter after each command. */

	bool stopping;
	uint32_t running;
	uint64_t done, longest_ns;
	struct model *model;
	uint64_t next_bytes;
	struct rng rng;
	struct load_slot slots[MODEL_MAX_DEPTH];
};

void load_start(struct load *load, struct model *model);
void load_stop(struct load *load); /* Runs until its last command is back. */

/* Run a load for a while, and stop it. Returns what it got done. */
uint64_t model_serve(struct model *model, struct load load, uint64_t ns);
