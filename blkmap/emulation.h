/* The service time of a disk or an SSD, added to a faster device for trying things out. */
#pragma once

#include "blkmap/io.h"
#include "util/loop.h"

struct emulation {
	const char *name;
	uint32_t depth; /* Of its own queue. */
	uint64_t fixed_ns;
	uint64_t settle_ns;   /* The shortest seek. */
	uint64_t stroke_ns;   /* What a seek from edge to edge adds to that. */
	uint64_t rotation_ns; /* The mean wait for a sector after a seek. */
	uint64_t bytes_per_s; /* For all commands together. */
	uint64_t sync_ns;
};

/* "hdd" or "ssd" in any letter case, or NULL. */
const struct emulation *emulation_find(const char *name);

uint64_t emulation_typical_ns(const struct emulation *emulation);

#define EMULATOR_SEGMENTS 16

/* One emulated device. */
struct emulator {
	const struct emulation *emulation;
	uint64_t size_bytes;
	struct list waiting; /* Oldest first. */
	bool busy;	     /* It can begin no other command. */
	uint64_t busy_until_ns, head_bytes;
	struct segment {
		uint64_t start_bytes, end_bytes;
	} segments[EMULATOR_SEGMENTS]; /* A disk's cache. */
	uint32_t newest_segment;
};

struct emulated_command {
	const struct io *io;
	struct task *done;

	/* The emulator's. */
	struct emulator *emulator;
	struct loop *loop;
	struct list link;
	uint64_t arrived_ns;
	struct timer served;
};

void emulator_init(struct emulator *emulator, const struct emulation *emulation,
		   uint64_t size_bytes);

/* Queues `done` once the device would have served the command. */
void emulator_submit(struct emulator *emulator, struct loop *loop,
		     struct emulated_command *command);
