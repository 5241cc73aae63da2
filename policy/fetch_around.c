/*
 * A trial keeps no blocks. It notes when it would have fetched each neighbourhood, by a clock that
 * counts the blocks that it would have fetched. So a neighbour is still there while the clock has
 * moved by less than the trial's share of the RAM.
 */
#include "policy/fetch_around.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>

#include "util/rng.h"

#define TABLE_ENTRIES 4096 /* For each size. A collision forgets the older one. */
#define LEDGER_MEMORY_MISSES 256
#define LIMIT_MEMORY_MISSES 64

/* A cache that is smaller by 1% misses about this many percent more. */
#define MISS_ELASTICITY 0.7F

static const float shares[AROUND_SHARES] = {AROUND_MAX_SHARE, 1.0F / 12, 1.0F / 36};

struct neighbourhood {
	block_key last_key; /* Never 0. */
	uint32_t fetched_at[AROUND_SHARES];
	/* A block that is asked for leaves for the policy, so a second miss on it is a real one. */
	uint64_t asked[(2 << (AROUND_SIZES - 1)) / 64];
};

struct fetch_around {
	struct policy *policy;
	uint32_t block_bytes;
	/* Means over all containers' misses: the wait, and that times the share chosen for it. */
	float wait_ns, weighted_share;
	uint32_t clocks[AROUND_SIZES][AROUND_SHARES];
	struct neighbourhood tables[AROUND_SIZES][TABLE_ENTRIES];
};

struct choice {
	uint64_t blocks; /* Of a neighbourhood; 1 for none. */
	float share;
};

int fetch_around_parse(const char *text, uint64_t *setting_bytes, struct error *error)
{
	int err = parse_auto_size(text, FETCH_AROUND_MAX_BYTES, setting_bytes, error);
	uint64_t bytes = *setting_bytes;

	if (!err && bytes && bytes != SIZE_AUTO && (bytes < 4 * KIB || bytes & (bytes - 1)))
		return error_set(error, -EINVAL, "\"%s\" is not a power of two from 4K to 1M",
				 text);
	return err;
}

struct fetch_around *fetch_around_create(struct policy *policy, uint32_t block_bytes)
{
	struct fetch_around *around = calloc(1, sizeof(*around));

	if (around) {
		around->policy = policy;
		around->block_bytes = block_bytes;
	}
	return around;
}

void fetch_around_destroy(struct fetch_around *around)
{
	free(around);
}

static uint64_t blocks_of(unsigned size)
{
	return (uint64_t)2 << size;
}

static bool is_on(const struct around_miss *miss)
{
	return miss->setting_bytes == SIZE_AUTO ? read_cost_is_slow(miss->cost)
						: miss->setting_bytes;
}

static bool is_allowed(const struct fetch_around *around, const struct around_miss *miss,
		       unsigned size)
{
	uint64_t bytes = blocks_of(size) * around->block_bytes;

	return miss->setting_bytes == SIZE_AUTO ? bytes <= FETCH_AROUND_MAX_BYTES
						: bytes == miss->setting_bytes;
}

static struct choice choose(const struct fetch_around *around, const struct around_miss *miss)
{
	struct choice best = {.blocks = 1};
	float least_ns = miss->setting_bytes == SIZE_AUTO ? miss->ledger->plain_ns : INFINITY;

	for (unsigned size = 0; size < AROUND_SIZES && is_on(miss); size++) {
		for (unsigned i = 0; i < AROUND_SHARES && is_allowed(around, miss, size); i++) {
			float ns = miss->ledger->trial_ns[size][i] *
				   (1 + MISS_ELASTICITY * shares[i] / (1 - shares[i]));

			if (ns < least_ns) {
				least_ns = ns;
				best = (struct choice){blocks_of(size), shares[i]};
			}
		}
	}
	return best;
}

void fetch_around_widen(const struct fetch_around *around, struct around_miss *miss)
{
	uint64_t blocks = choose(around, miss).blocks;

	miss->first_block = align_down(miss->first_block, blocks);
	miss->end_block = align_up(miss->end_block, blocks);
}

/* Mark the miss's part of a neighbourhood. Returns whether any of that had been asked for. */
static bool ask(struct neighbourhood *neighbourhood, const struct around_miss *miss, uint64_t start,
		uint64_t blocks)
{
	uint64_t end = min_u64(miss->end_block - start, blocks), again = 0;

	for (uint64_t i = max_u64(miss->first_block, start) - start; i < end; i++) {
		again |= neighbourhood->asked[i / 64] >> i % 64 & 1;
		neighbourhood->asked[i / 64] |= (uint64_t)1 << i % 64;
	}
	return again;
}

/* Add the blocks that the trials of one size would have read for this miss. */
static void try_size(struct fetch_around *around, const struct around_miss *miss, unsigned size,
		     uint64_t read_blocks[AROUND_SHARES])
{
	uint64_t blocks = blocks_of(size);
	const uint32_t *clocks = around->clocks[size];

	for (uint64_t start = align_down(miss->first_block, blocks); start < miss->end_block;
	     start += blocks) {
		block_key key = key_make(miss->container, start + blocks - 1);
		struct neighbourhood *entry = &around->tables[size][hash_u64(key) % TABLE_ENTRIES];
		bool absent = entry->last_key != key || ask(entry, miss, start, blocks);

		for (unsigned i = 0; i < AROUND_SHARES; i++) {
			float age_blocks = (float)(clocks[i] - entry->fetched_at[i]);

			if (!absent && age_blocks <= shares[i] * (float)miss->room_blocks)
				continue;
			if (!i) { /* Gone from the largest share, so from all of them. */
				*entry = (struct neighbourhood){.last_key = key};
				ask(entry, miss, start, blocks);
				absent = true;
			}
			entry->fetched_at[i] = clocks[i];
			read_blocks[i] += blocks;
		}
	}
}

static void follow(float *mean, double sample, unsigned memory)
{
	/* It snaps to zero, since denormal floats are slow. */
	*mean = *mean < 1e-3F && !sample ? 0 : *mean + ((float)sample - *mean) / (float)memory;
}

static void keep_ledger(struct fetch_around *around, const struct around_miss *miss)
{
	struct around_ledger *ledger = miss->ledger;
	uint64_t block_bytes = around->block_bytes, blocks = miss->end_block - miss->first_block;
	bool near = recent_reads_near(&ledger->recent, miss->first_block * block_bytes);

	recent_reads_add(&ledger->recent, miss->first_block * block_bytes, blocks * block_bytes);
	follow(&ledger->plain_ns, read_cost_ns(miss->cost, near, blocks * block_bytes),
	       LEDGER_MEMORY_MISSES);
	for (unsigned size = 0; size < AROUND_SIZES; size++) {
		uint64_t read_blocks[AROUND_SHARES] = {0};

		if (blocks_of(size) * block_bytes > FETCH_AROUND_MAX_BYTES)
			break;
		try_size(around, miss, size, read_blocks);
		for (unsigned i = 0; i < AROUND_SHARES; i++) {
			uint64_t read = read_blocks[i];

			follow(&ledger->trial_ns[size][i],
			       read ? read_cost_ns(miss->cost, near, read * block_bytes) : 0,
			       LEDGER_MEMORY_MISSES);
			around->clocks[size][i] += (uint32_t)(read - min_u64(read, blocks));
		}
	}
}

/* Containers share the optional blocks' RAM, and those that wait most have most say in its size. */
void fetch_around_learn(struct fetch_around *around, const struct around_miss *miss)
{
	if (is_on(miss))
		keep_ledger(around, miss);

	follow(&around->wait_ns, miss->cost->wait_ns, LIMIT_MEMORY_MISSES);
	follow(&around->weighted_share, miss->cost->wait_ns * choose(around, miss).share,
	       LIMIT_MEMORY_MISSES);
	policy_set_optional_share(around->policy, around->weighted_share / around->wait_ns);
}
