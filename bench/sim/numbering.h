/* Numbers keys from 0 in the order in which they first come, with memory only for those so far. */
#pragma once

#include "policy/directory.h"

/* A zeroed struct is empty. */
struct numbering {
	struct directory directory;
	uint32_t room;
};

/* SLOT_NONE if memory is short. The caller keeps the count within POLICY_MAX_BLOCKS. */
slot_id numbering_of(struct numbering *numbering, block_key key);

void numbering_destroy(struct numbering *numbering);
