/*
 * Which blocks the SSD tier keeps: those that save the most waiting for their slot. The server and
 * the simulator both use this. It adds a byte a slot to the index.
 */
#pragma once

#include "policy/read_cost.h"
#include "policy/tier/index.h"

#define TIER_SPARE_SLOTS 4096

struct tier_admission {
	struct tier_index *index;
	uint32_t hand;
	double mean_worth_ns;
	uint64_t seen_blocks;		  /* That the mean is of. */
	uint32_t spare[TIER_SPARE_SLOTS]; /* Free slots, as a ring, in the order of the hand. */
	uint32_t spare_first, spare_count;
	struct arena ghosts;
};

/* Whole blocks that a client has read. */
struct tier_use {
	struct tier_key key;
	uint64_t length_bytes;
	double worth_ns; /* Of each: see tier_worth_ns(). */
};

/* Returns 0 or -ENOMEM. */
int tier_admission_init(struct tier_admission *admission, struct tier_index *index);
void tier_admission_destroy(struct tier_admission *admission);

static inline uint64_t tier_ram_bytes(uint32_t slots)
{
	return tier_index_bytes(slots) + slots + sizeof(struct tier_admission);
}

/* Under `tier-mode = auto`. */
static inline bool tier_is_worthwhile(const struct read_cost *backend, const struct read_cost *tier)
{
	return backend->wait_ns >= 2 * tier->wait_ns;
}

/*
 * The waiting that each block of a read saves by being on the tier. `run_bytes` is the length so
 * far of the stream that the read is part of, which shares one seek. 0 for a scan.
 */
double tier_worth_ns(const struct read_cost *backend, const struct read_cost *tier,
		     uint32_t block_bytes, uint64_t request_bytes, uint64_t run_bytes);

/*
 * Credit the blocks that the tier has. Returns whether the others should be stored: all of them or
 * none, since a read that lacks one block pays for the whole seek.
 */
bool tier_admission_note(struct tier_admission *admission, const struct tier_use *use);

/*
 * The slot in which to store a block of a use that was admitted; it is then current. TIER_SLOT_NONE
 * if it is there already, or there is no room.
 */
uint32_t tier_admission_place(struct tier_admission *admission, struct tier_key key,
			      const struct tier_use *use);

/* Whether the slot of an overwritten block can take its new version. It is then current. */
bool tier_admission_renew(struct tier_admission *admission, uint32_t slot);
