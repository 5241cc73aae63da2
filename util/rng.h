/* SplitMix64 (Steele, Lea and Flood, 2014): a small seeded generator, and its mixer as a hash. */
#pragma once

#include "util/base.h"

struct rng {
	uint64_t state; /* Any value is a good seed. */
};

static inline uint64_t hash_u64(uint64_t x)
{
	x = (x ^ (x >> 30)) * 0xbf58476d1ce4e5b9;
	x = (x ^ (x >> 27)) * 0x94d049bb133111eb;
	return x ^ (x >> 31);
}

static inline uint64_t rng_next(struct rng *rng)
{
	return hash_u64(rng->state += 0x9e3779b97f4a7c15);
}

/* The upper 64 bits of a * b, from their halves: 32-bit machines have no 128-bit integer. */
static inline uint64_t multiply_high(uint64_t a, uint64_t b)
{
	uint64_t a_low = (uint32_t)a, a_high = a >> 32;
	uint64_t b_low = (uint32_t)b, b_high = b >> 32;
	uint64_t first = a_high * b_low + (a_low * b_low >> 32);
	uint64_t second = a_low * b_high + (uint32_t)first;

	return a_high * b_high + (first >> 32) + (second >> 32);
}

/* Uniform in [0, bound). */
static inline uint64_t rng_below(struct rng *rng, uint64_t bound)
{
	return multiply_high(rng_next(rng), bound);
}

/* Uniform in [0, 1). */
static inline double rng_unit(struct rng *rng)
{
	return (double)(rng_next(rng) >> 11) * 0x1p-53;
}

static inline bool rng_chance(struct rng *rng, double probability)
{
	return rng_unit(rng) < probability;
}
