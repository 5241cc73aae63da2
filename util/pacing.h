/*
 * Adaptive busy polling. Waking a sleeping thread costs more than serving a hit, so while one
 * client keeps coming back within microseconds the loop polls for it. It stops as soon as that
 * fails to pay, so an idle server uses no CPU.
 */
#pragma once

#include "util/base.h"

#define PACING_SPIN_NS (60 * NS_PER_US)

/* A zeroed struct never spins. */
struct pacing {
	bool may_spin;	  /* The client has another processor to run on. */
	uintptr_t source; /* The operation that completed last. */
	uint32_t streak;  /* Waits in a row that it alone ended, and soon. */
};

static inline bool pacing_spins(const struct pacing *pacing)
{
	return pacing->may_spin && pacing->streak >= 8;
}

static inline void pacing_note(struct pacing *pacing, uintptr_t source, uint64_t waited_ns)
{
	if (source != pacing->source || waited_ns > 2 * PACING_SPIN_NS)
		pacing->streak /= 4;
	else if (pacing->streak < 32)
		pacing->streak++;
	pacing->source = source;
}
