/*
 * The state directory's word that a tier has seen every write to the backends: a file with that
 * tier's generation. It is removed before any write that the tier cannot record, as in a run
 * without it. These calls block, and may run on any thread.
 */
#pragma once

#include "daemon/layout/state.h"

#define TIER_TOKEN_FILE "tier-token"

/* 0 if there is none, or it cannot be read. */
uint64_t tier_token_read(const struct state_dir *dir);

/* Both are durable when they return 0. Removal is harmless without a state directory. */
int tier_token_write(const struct state_dir *dir, uint64_t generation, struct error *error);
int tier_token_remove(const struct state_dir *dir, struct error *error);
