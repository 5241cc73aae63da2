/* The steps follow daemon/tier/fill.c and layer.c. */
#include "bench/sim/tier.h"

#include <stdlib.h>

const struct read_cost sim_ssd_cost = {
	.wait_ns = 90 * NS_PER_US,
	.near_wait_ns = 90 * NS_PER_US,
	.ns_per_byte = (double)NS_PER_S / (520 * MIB),
};

struct sim_tier *sim_tier_create(const struct replay_setup *setup)
{
	struct sim_tier *tier = calloc(1, sizeof(*tier));

	if (tier && !tier_index_init(&tier->index, setup->tier_blocks, setup->block_bytes) &&
	    !tier_admission_init(&tier->admission, &tier->index))
		return tier;
	sim_tier_destroy(tier);
	return NULL;
}

void sim_tier_destroy(struct sim_tier *tier)
{
	if (!tier)
		return;
	tier_admission_destroy(&tier->admission);
	tier_index_destroy(&tier->index);
	free(tier);
}

/* Like the server's tier, it has nothing of a container or a block beyond its keys' range. */
static bool key_of(const struct sim_tier *tier, uint32_t container, struct block_span blocks,
		   struct tier_key *key)
{
	if (!tier || container >= TIER_MAX_BACKENDS || blocks.first_block >= blocks.end_block ||
	    blocks.end_block > TIER_MAX_BACKEND_BYTES >> tier->index.block_shift)
		return false;
	*key = (struct tier_key){container + 1, blocks.first_block << tier->index.block_shift};
	return true;
}

static uint64_t block_bytes_of(const struct sim_tier *tier)
{
	return (uint64_t)1 << tier->index.block_shift;
}

static uint64_t bytes_of(const struct sim_tier *tier, struct block_span blocks)
{
	return (blocks.end_block - blocks.first_block) * block_bytes_of(tier);
}

bool sim_tier_holds(const struct sim_tier *tier, uint32_t container, struct block_span blocks)
{
	struct tier_key key;

	return key_of(tier, container, blocks, &key) &&
	       tier_index_holds(&tier->index, key, bytes_of(tier, blocks));
}

void sim_tier_offer(struct sim_tier *tier, uint32_t container, struct block_span blocks,
		    double worth_ns, struct replay_count *count)
{
	struct tier_use use = {.worth_ns = worth_ns};

	if (!key_of(tier, container, blocks, &use.key))
		return;
	use.length_bytes = bytes_of(tier, blocks);
	if (!tier_admission_note(&tier->admission, &use))
		return;
	for (uint64_t bytes = 0; bytes < use.length_bytes; bytes += block_bytes_of(tier))
		if (tier_admission_place(&tier->admission, tier_key_after(use.key, bytes), &use) !=
		    TIER_SLOT_NONE)
			count->tier_written_bytes += block_bytes_of(tier);
}

void sim_tier_write(struct sim_tier *tier, const struct trace_request *request,
		    struct replay_count *count)
{
	if (!tier)
		return;

	struct tier_outdating write = {.key = {request->container + 1, request->offset_bytes},
				       .length_bytes = request->length_bytes};

	tier_index_outdate(&tier->index, &write, UINT32_MAX);
	for (uint64_t bytes = 0; bytes + block_bytes_of(tier) <= write.length_bytes;
	     bytes += block_bytes_of(tier)) {
		uint32_t slot =
			tier_index_find_within(&tier->index, tier_key_after(write.key, bytes),
					       request->offset_bytes + request->length_bytes);

		if (slot != TIER_SLOT_NONE && tier_admission_renew(&tier->admission, slot))
			count->tier_written_bytes += block_bytes_of(tier);
	}
}
