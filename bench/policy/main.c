/*
 * `make bench-policy`: what a policy costs beside LRU, in processor time and in RAM. The two take
 * turns on the same keys, a slice at a time, so whatever else the machine does falls on both.
 * Making the keys is not timed.
 */
#include <gsl/gsl_statistics_double.h>
#include <inttypes.h>
#include <malloc.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#include "policy/policy.h"
#include "util/rng.h"
#include "util/table.h"

#define SLICE_ACCESSES 250000
#define SLICES 21
#define WARMUP_PER_BLOCK 3
#define MIN_WARMUP_ACCESSES 2000000

/* A pause is the time of this many accesses: a request of 1 MiB. */
#define PAUSE_ACCESSES 256

static const uint32_t sizes_blocks[] = {10000, 10000000};
static const double costs[] = {80, 10, 1};

struct subject {
	struct policy *policy;
	uint64_t misses;
	double slice_ns[SLICES];
	double pause_ns;
	double resident_bytes;
};

struct keys {
	struct rng rng;
	uint64_t drawn;
	uint32_t capacity_blocks;
	block_key slice[SLICE_ACCESSES];
};

/* From a hot set of half the capacity, or else from a cold one of ten times it. */
static uint64_t draw_hot_or_cold(struct keys *keys, double hot_share)
{
	uint64_t hot_blocks = keys->capacity_blocks / 2;

	/* The first blocks are cold, to fill the cache sooner. */
	if (keys->drawn > keys->capacity_blocks / 2 && rng_chance(&keys->rng, hot_share))
		return rng_below(&keys->rng, hot_blocks);
	return hot_blocks + rng_below(&keys->rng, 10ULL * keys->capacity_blocks);
}

static uint64_t draw_hit_heavy(struct keys *keys)
{
	return draw_hot_or_cold(keys, 0.95);
}

static uint64_t draw_mixed(struct keys *keys)
{
	return draw_hot_or_cold(keys, 0.5);
}

static uint64_t draw_miss_heavy(struct keys *keys)
{
	return draw_hot_or_cold(keys, 0);
}

/* From a window as large as the cache, which moves on by one block in every two accesses. */
static uint64_t draw_drift(struct keys *keys)
{
	return keys->drawn / 2 + rng_below(&keys->rng, keys->capacity_blocks);
}

static uint64_t draw_scan(struct keys *keys)
{
	return keys->drawn;
}

static const struct load {
	const char *name;
	uint64_t (*draw)(struct keys *keys);
} loads[] = {
	{"hit-heavy", draw_hit_heavy}, {"mixed", draw_mixed}, {"miss-heavy", draw_miss_heavy},
	{"drift", draw_drift},	       {"scan", draw_scan},
};

static void draw_slice(struct keys *keys, const struct load *load)
{
	for (size_t i = 0; i < SLICE_ACCESSES; i++, keys->drawn++) {
		uint64_t block = load->draw(keys);

		keys->slice[i] = key_make((uint32_t)(block % ARRAY_SIZE(costs)), block);
	}
}

static double processor_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
	return (double)now.tv_sec * 1e9 + (double)now.tv_nsec;
}

static double resident_bytes(void)
{
	FILE *statm = fopen("/proc/self/statm", "re");
	char line[256], *resident;

	if (!statm || !fgets(line, sizeof(line), statm)) {
		perror("/proc/self/statm");
		exit(1);
	}
	fclose(statm);
	strtod(line, &resident); /* The size of the address space comes first. */
	return strtod(resident, NULL) * (double)sysconf(_SC_PAGESIZE);
}

static void play(struct subject *subject, const block_key *keys, size_t count)
{
	for (size_t i = 0; i < count; i++) {
		struct access access = {
			.price = 1,
			.key = keys[i],
			.class = (class_id)key_container(keys[i]),
			.request_blocks = 1,
		};
		slot_id slot = policy_find(subject->policy, access.key);

		if (slot == SLOT_NONE)
			policy_admit(subject->policy, &access);
		else
			policy_hit(subject->policy, slot, &access);
		subject->misses += slot == SLOT_NONE;
	}
}

/* From empty to full and beyond, which is where pauses and memory are measured. */
static void warm_up(struct subject *subject, struct keys *keys, const struct load *load)
{
	uint64_t accesses =
		max_u64((uint64_t)WARMUP_PER_BLOCK * keys->capacity_blocks, MIN_WARMUP_ACCESSES);

	keys->rng.state = 0;
	keys->drawn = 0;
	for (uint64_t done = 0; done < accesses; done += SLICE_ACCESSES) {
		draw_slice(keys, load);
		for (size_t i = 0; i < SLICE_ACCESSES; i += PAUSE_ACCESSES) {
			double start_ns = processor_ns();

			play(subject, keys->slice + i, min_u64(PAUSE_ACCESSES, SLICE_ACCESSES - i));

			double took_ns = processor_ns() - start_ns;

			if (took_ns > subject->pause_ns)
				subject->pause_ns = took_ns;
		}
	}
	subject->misses = 0;
}

static void start_subject(struct subject *subject, const struct policy_type *type,
			  struct keys *keys, const struct load *load)
{
	double before_bytes = resident_bytes();

	subject->policy = policy_create(&(struct policy_config){
		.type = type,
		.capacity_blocks = keys->capacity_blocks,
		.block_bytes = 4096,
		.seed = POLICY_DEFAULT_SEED,
	});
	if (!subject->policy) {
		fprintf(stderr, "out of memory for %s\n", type->name);
		exit(1);
	}
	for (size_t id = 0; id < ARRAY_SIZE(costs); id++)
		policy_set_cost(subject->policy, (class_id)id, costs[id]);
	warm_up(subject, keys, load);
	subject->resident_bytes = resident_bytes() - before_bytes;
}

static double median(double values[SLICES])
{
	return gsl_stats_median(values, 1, SLICES);
}

static void add_row(struct table *table, const struct policy_type *type, struct keys *keys,
		    const struct load *load)
{
	struct subject subjects[2] = {0}, *lru = &subjects[0], *ours = &subjects[1];
	double ratios[SLICES];

	start_subject(lru, policy_type_find("lru"), keys, load);
	start_subject(ours, type, keys, load);
	for (size_t slice = 0; slice < SLICES; slice++) {
		draw_slice(keys, load);
		for (size_t turn = 0; turn < ARRAY_SIZE(subjects); turn++) {
			struct subject *subject = &subjects[(slice + turn) % ARRAY_SIZE(subjects)];
			double start_ns = processor_ns();

			play(subject, keys->slice, SLICE_ACCESSES);
			subject->slice_ns[slice] = processor_ns() - start_ns;
		}
		ratios[slice] = ours->slice_ns[slice] / lru->slice_ns[slice];
	}
	table_cell(table, "%" PRIu32, keys->capacity_blocks);
	table_cell(table, "%s", load->name);
	for (size_t i = 0; i < ARRAY_SIZE(subjects); i++) {
		table_cell(table, "%.2f", (double)subjects[i].misses / SLICES / SLICE_ACCESSES);
		table_cell(table, "%.1f", median(subjects[i].slice_ns) / SLICE_ACCESSES);
		policy_destroy(subjects[i].policy);
	}
	table_cell(table, "%.2f", median(ratios));
	table_cell(table, "%.1f", ours->resident_bytes / keys->capacity_blocks);
	table_cell(table, "%.2f", ours->pause_ns / 1e6);
}

int main(int argc, char **argv)
{
	static const char *const figures[] = {"LRU MISSES", "LRU NS",	   "MISSES",  "NS",
					      "RATIO",	    "BYTES/BLOCK", "PAUSE MS"};
	static struct keys keys;
	const struct policy_type *type = argc > 1 ? policy_type_find(argv[1]) : policy_types[0];

	if (argc > 2 || !type || type->offline) {
		fprintf(stderr, "usage: %s [POLICY], with any policy of ancrd\n", argv[0]);
		return EXIT_USAGE;
	}
	/* So that what one row has freed is not resident when the next is measured. */
	mallopt(M_MMAP_THRESHOLD, 64 * KIB);
	draw_slice(&keys, loads);

	struct table *table = table_create();

	table_number_column(table, "BLOCKS");
	table_text_column(table, "LOAD");
	for (size_t i = 0; i < ARRAY_SIZE(figures); i++)
		table_number_column(table, figures[i]);
	for (size_t size = 0; size < ARRAY_SIZE(sizes_blocks); size++) {
		keys.capacity_blocks = sizes_blocks[size];
		for (size_t load = 0; load < ARRAY_SIZE(loads); load++)
			add_row(table, type, &keys, &loads[load]);
	}
	printf("%s beside lru\n", type->name);
	table_finish(table, stdout);
	puts("NS is processor time for each access, and RATIO is that over LRU's.\n"
	     "BYTES/BLOCK includes a fixed part. PAUSE is the longest that 256 accesses took.\n"
	     "Targets for ancr: a ratio of 2, 64 bytes in the large cache, and 10 ms.");
	return 0;
}
