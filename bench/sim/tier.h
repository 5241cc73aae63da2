/* The SSD tier without its data: the server's own index and admission, over the emulated SSD. */
#pragma once

#include "bench/sim/replay.h"
#include "policy/tier/admission.h"

extern const struct read_cost sim_ssd_cost;

struct sim_tier {
	struct tier_index index;
	struct tier_admission admission;
};

/* NULL if memory is short. */
struct sim_tier *sim_tier_create(const struct replay_setup *setup);
void sim_tier_destroy(struct sim_tier *tier);

/* The rest do nothing without a tier. Each container is a backend of its own. */
bool sim_tier_holds(const struct sim_tier *tier, uint32_t container, struct block_span blocks);
void sim_tier_offer(struct sim_tier *tier, uint32_t container, struct block_span blocks,
		    double worth_ns, struct replay_count *count);
void sim_tier_write(struct sim_tier *tier, const struct trace_request *request,
		    struct replay_count *count);
