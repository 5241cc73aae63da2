/*
 * The rig stands in for the machine, so that a seed gives the same schedule on any: its memory, its
 * entropy, its time of day and its boot ID are fixed.
 */
#pragma once

#include "util/loop.h"

/* Before the first run is forked. */
void machine_create(void);
void machine_destroy(void);

void machine_reboot(void);

/* Each run has a day and random numbers of its own. The time of day follows the loop's clock. */
void machine_begin_run(unsigned number, const struct loop *loop);
uint64_t machine_epoch_ns(void);
