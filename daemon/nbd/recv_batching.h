/*
 * Decides when a channel delays receiving, so that a busy client's requests arrive in a batch.
 * While the client has replies yet to read, a quick answer gains it nothing, and waking the server
 * costs more than a hit does. A delay that outlasts the client's work stalls it, so after a stall
 * the channel goes without delays for many arrivals.
 */
#pragma once

#include "util/base.h"

#define BATCHING_DELAY_NS (50 * NS_PER_US)

/* In arrivals of requests. */
#define BATCHING_CHECK_COST 16
#define BATCHING_STALL_COST 256
#define BATCHING_GAIN 8
#define BATCHING_MAX_CREDIT (2 * BATCHING_STALL_COST)

/* Starts zeroed. */
struct recv_batching {
	int credit;
	uint64_t ends_ns; /* Of the delay before this arrival; 0 if there was none. */
};

/* At each arrival: whether to look if the client is busy, which takes a system call. */
static inline bool batching_is_affordable(struct recv_batching *batching)
{
	if (batching->credit >= 0)
		return true;
	batching->credit++;
	return false;
}

/* After that look. True if a delay follows. */
static inline bool batching_decide(struct recv_batching *batching, bool client_is_busy,
				   uint64_t now_ns)
{
	if (client_is_busy && batching->ends_ns && batching->credit < BATCHING_MAX_CREDIT)
		batching->credit += BATCHING_GAIN;
	else if (!client_is_busy && !batching->ends_ns)
		batching->credit -= BATCHING_CHECK_COST;
	/* Long after its end, the client has waited for a server that had no time for it anyway. */
	else if (!client_is_busy && now_ns < batching->ends_ns + BATCHING_DELAY_NS)
		batching->credit -= BATCHING_STALL_COST;
	batching->ends_ns = client_is_busy ? now_ns + BATCHING_DELAY_NS : 0;
	return client_is_busy;
}
