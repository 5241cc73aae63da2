/*
 * A simulated disk with a volatile write cache. Each command takes effect at one random moment and
 * completes at a later one, so that any order can come up. A sync saves only what had landed when
 * it was issued.
 */
#pragma once

#include "blkmap/device.h"
#include "util/rng.h"

/* Chances for each command. */
struct disk_faults {
	double read_error, write_error, short_transfer, hang;
	double sync_error, disconnect;	      /* Both lose the write cache. */
	uint64_t bad_offset_bytes, bad_bytes; /* Every command that touches these fails. */
};

struct disk {
	/* Set before disk_start(). */
	uint64_t size_bytes;
	uint32_t alignment_bytes;
	uint32_t max_transfer_bytes;
	uint32_t depth;
	bool bare; /* It cannot zero, trim or report holes. */
	uint64_t latency_ns;
	const struct emulation *emulation;

	/* May change at any time. */
	struct disk_faults faults;
	bool holds_writes; /* Until disk_release_writes(). */
	bool absent;	   /* It cannot be opened. */

	uint8_t *live;	  /* What reads see. */
	uint8_t *durable; /* What a power cut is sure to leave. */
	unsigned losses;  /* Of the write cache. */
	struct device *device;

	struct driver driver;
	struct driver_handle handle;
	struct rng rng;
	struct list held;
	uint8_t *syncing;
	bool connected;
};

#define DISK_TIMEOUT_NS NS_PER_S

void disk_start(struct disk *disk, struct loop *loop, uint64_t seed);
void disk_stop(struct disk *disk);
void disk_release_writes(struct disk *disk);
void disk_disconnect(struct disk *disk, enum source_loss loss);
