/*
 * Where a device's time goes, and how many commands keep it busy. Both are measured, so they hold
 * for a disk that serves one command at a time as for a server that serves a hundred.
 *
 * Each moment is divided among the commands in flight, in proportion to what each would take alone.
 * A command's part is its device time.
 */
#pragma once

#include "blkmap/io.h"

struct capacity {
	uint32_t in_flight;
	double in_flight_alone_ns; /* What those would take, one after another. */
	double pace_integral;	   /* Of 1 / in_flight_alone_ns, since the device was last idle. */
	uint64_t changed_ns;	   /* The last launch or completion. */

	/* Device time over time alone, when it is busy: 1 for a disk, 1/16 for 16 threads. */
	double pace;
	/* Time alone over the estimate of a read's cost, for reads and for writes. */
	struct capacity_factor {
		double mean;
		bool known, had_outlier;
	} factors[2];
};

struct capacity_command {
	struct capacity_factor *factor;
	double estimate_ns, alone_ns, pace_integral;
};

void capacity_init(struct capacity *capacity);

/* `estimate_ns` is the cost of a read of the same size. */
void capacity_note_launch(struct capacity *capacity, struct capacity_command *command,
			  enum io_op op, double estimate_ns, uint64_t now_ns);
/* Returns its device time. */
uint64_t capacity_note_completion(struct capacity *capacity, const struct capacity_command *command,
				  uint64_t now_ns);

/* Learn from a transfer that had the device to itself. True if it was a surprise. */
bool capacity_learn_alone(struct capacity *capacity, const struct capacity_command *command,
			  uint64_t took_ns);
/* Learn from any transfer. */
void capacity_learn_pace(struct capacity *capacity, const struct capacity_command *command,
			 uint64_t took_ns, uint64_t device_ns);

/* Whether it serves about one command at a time. */
bool capacity_is_serial(const struct capacity *capacity);
/* Whether a further command would only wait at the device. */
bool capacity_is_full(const struct capacity *capacity);
/* With a command in flight: from when on to suspect that those in flight are stuck. */
uint64_t capacity_overdue_ns(const struct capacity *capacity);
