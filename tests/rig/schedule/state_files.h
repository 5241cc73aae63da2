/*
 * A power cut for the state directory, which is a real one. The rig stands in for fsync() and
 * fdatasync(), and keeps a copy of what each has made durable. After a power cut the directory has
 * its present entries or those of its last sync, and each sector of a file is as it is or as it was
 * last synced.
 */
#pragma once

#include "tests/rig/schedule/schedule.h"

/* Make the directory, before the first run is forked; and remove it. */
void state_files_create(struct schedule *schedule);
void state_files_destroy(void);

/* Some of its syncs fail, until it is mended or the run ends. */
void state_files_fail(struct schedule *schedule);
void state_files_mend(void);

void state_files_cut_power(void);

/* Whether the next server might find the token of this tier, with or without a power cut. */
bool state_files_may_vouch_for(uint64_t generation);

/* Whether a power cut would leave the present state.json. */
bool state_files_have_synced_layout(void);

bool state_files_have_synced_latch(const struct disk *disk);
