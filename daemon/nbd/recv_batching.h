/*
 * Whether a channel leaves a busy client's requests to gather. While the client has replies yet to
 * read, an answer at once gains it nothing, and each request that wakes the server costs them both
 * more than a hit does. But a rest that outlasts the client's work holds it up, so one such is paid
 * for by many arrivals without any.
 */
#pragma once

#include "util/base.h"

#define REST_NS (50 * NS_PER_US)

/* In arrivals of requests. */
#define REST_LOOK_COST 16
#define REST_DELAY_COST 256
#define REST_GAIN 8
#define REST_MAX_CREDIT (2 * REST_DELAY_COST)

/* Starts zeroed. */
struct rest {
	int credit;
	uint64_t ends_ns; /* Of the rest before this arrival; 0 if there was none. */
};

/* At each arrival: whether to look if the client is busy, which takes a system call. */
static inline bool rest_is_affordable(struct rest *rest)
{
	if (rest->credit >= 0)
		return true;
	rest->credit++;
	return false;
}

/* After that look. True if a rest follows. */
static inline bool rest_decide(struct rest *rest, bool client_is_busy, uint64_t now_ns)
{
	if (client_is_busy && rest->ends_ns && rest->credit < REST_MAX_CREDIT)
		rest->credit += REST_GAIN;
	else if (!client_is_busy && !rest->ends_ns)
		rest->credit -= REST_LOOK_COST;
	/* Long after its end, the client has waited for a server that had no time for it anyway. */
	else if (!client_is_busy && now_ns < rest->ends_ns + REST_NS)
		rest->credit -= REST_DELAY_COST;
	rest->ends_ns = client_is_busy ? now_ns + REST_NS : 0;
	return client_is_busy;
}
