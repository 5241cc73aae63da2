/* The directory's chains, its growth, and the tree of bits that finds the lowest free number. */
#include "policy/directory.h"

#include <errno.h>

/* With two buckets for each key, four lookups in five read a single entry. */
#define BUCKETS_PER_KEY 2

static uint32_t buckets_for(uint32_t count)
{
	return (uint32_t)min_u64((uint64_t)count * BUCKETS_PER_KEY + 1, (uint64_t)1 << 31);
}

static uint64_t *hole_word(const struct directory *directory, int level, uint32_t index)
{
	return &column_items(&directory->holes, uint64_t)[directory->level_start[level] + index];
}

static void hole_add(struct directory *directory, uint32_t bit)
{
	for (int level = 0; level < HOLE_LEVELS; level++, bit /= 64) {
		uint64_t *word = hole_word(directory, level, bit / 64);
		uint64_t before = *word;

		*word |= (uint64_t)1 << bit % 64;
		if (before)
			break;
	}
}

static void hole_remove(struct directory *directory, uint32_t bit)
{
	for (int level = 0; level < HOLE_LEVELS; level++, bit /= 64) {
		uint64_t *word = hole_word(directory, level, bit / 64);

		*word &= ~((uint64_t)1 << bit % 64);
		if (*word)
			break;
	}
}

static slot_id hole_lowest(const struct directory *directory)
{
	uint32_t bit = 0;

	for (int level = HOLE_LEVELS - 1; level >= 0; level--)
		bit = bit * 64 + (uint32_t)__builtin_ctzll(*hole_word(directory, level, bit));
	return bit;
}

static void chain_add(struct directory *directory, slot_id id)
{
	struct entry *entry = directory_entry(directory, id);
	slot_id *bucket = directory_bucket(directory, entry->key);

	entry->chain = *bucket;
	*bucket = id;
}

/* Empty a bucket, and put each of its keys where it belongs now. */
static void bucket_scatter(struct directory *directory, uint32_t index)
{
	slot_id *bucket = &column_items(&directory->buckets, slot_id)[index];
	slot_id id = *bucket;

	*bucket = SLOT_NONE;
	while (id != SLOT_NONE) {
		slot_id next = directory_entry(directory, id)->chain;

		chain_add(directory, id);
		id = next;
	}
}

static void bucket_split(struct directory *directory)
{
	uint32_t added = directory->bucket_count++;

	if (added > directory->bucket_mask)
		directory->bucket_mask = directory->bucket_mask * 2 + 1;
	column_items(&directory->buckets, slot_id)[added] = SLOT_NONE;
	bucket_scatter(directory, added & directory->bucket_mask >> 1);
}

static void bucket_merge(struct directory *directory)
{
	uint32_t dropped = --directory->bucket_count;

	if (dropped - 1 <= directory->bucket_mask >> 1)
		directory->bucket_mask >>= 1;
	bucket_scatter(directory, dropped);
}

int directory_init(struct directory *directory, uint32_t max_count)
{
	uint32_t words = 0;

	for (int level = 0; level < HOLE_LEVELS; level++) {
		directory->level_start[level] = words;
		words += (uint32_t)((uint64_t)max_count >> 6 * (level + 1)) + 1;
	}
	if (column_reserve(&directory->entries, LANE_ENTRIES, sizeof(struct entry), max_count) ||
	    column_reserve(&directory->buckets, LANE_BUCKETS, sizeof(slot_id),
			   buckets_for(max_count)) ||
	    column_reserve(&directory->holes, LANE_OTHER, sizeof(uint64_t), words))
		return -ENOMEM;
	directory->bucket_count = 1;
	column_items(&directory->buckets, slot_id)[0] = SLOT_NONE;
	return 0;
}

void directory_destroy(struct directory *directory)
{
	column_release(&directory->holes);
	column_release(&directory->buckets);
	column_release(&directory->entries);
}

void directory_expect(struct directory *directory, uint32_t count)
{
	column_expect(&directory->entries, count);
	column_expect(&directory->buckets, buckets_for(count));
}

static slot_id take_number(struct directory *directory)
{
	if (directory->count++ < directory->limit) {
		slot_id id = hole_lowest(directory);

		hole_remove(directory, id);
		return id;
	}
	directory->limit++;
	while (directory->bucket_count < buckets_for(directory->limit))
		bucket_split(directory);
	return directory->limit - 1;
}

slot_id directory_add(struct directory *directory, block_key key)
{
	slot_id id = take_number(directory);

	*directory_entry(directory, id) = (struct entry){.key = key};
	chain_add(directory, id);
	return id;
}

void directory_remove(struct directory *directory, slot_id id)
{
	struct entry *entry = directory_entry(directory, id);
	slot_id *link = directory_bucket(directory, entry->key);

	while (*link != id)
		link = &directory_entry(directory, *link)->chain;
	*link = entry->chain;
	*entry = (struct entry){.key = KEY_NONE};
	hole_add(directory, id);
	directory->count--;
}

slot_id directory_renumber(struct directory *directory, slot_id id)
{
	struct entry entry = *directory_entry(directory, id);

	directory_remove(directory, id);

	slot_id lower = take_number(directory);

	assert(lower < id);
	*directory_entry(directory, lower) = entry;
	chain_add(directory, lower);
	return lower;
}

void directory_retreat(struct directory *directory)
{
	directory->limit--;
	assert(directory_entry(directory, directory->limit)->key == KEY_NONE);
	hole_remove(directory, directory->limit);
	while (directory->bucket_count > buckets_for(directory->limit))
		bucket_merge(directory);
}

void directory_trim(struct directory *directory, slot_id limit)
{
	column_trim(&directory->entries, limit);
	column_trim(&directory->buckets, buckets_for(limit));
}

void directory_check(const struct directory *directory)
{
	uint32_t used = 0, chained = 0;

	for (slot_id id = 0; id < directory->limit; id++) {
		block_key key = directory_entry(directory, id)->key;
		bool hole = *hole_word(directory, 0, id / 64) >> id % 64 & 1;

		assert(hole == (key == KEY_NONE));
		assert(hole || directory_find(directory, key) == id);
		used += !hole;
	}
	for (uint32_t index = 0; index < directory->bucket_count; index++) {
		slot_id id = column_items(&directory->buckets, slot_id)[index];

		for (; id != SLOT_NONE; id = directory_entry(directory, id)->chain)
			chained++;
	}
	assert(used == directory->count && chained == used);
	assert(directory->bucket_count == buckets_for(directory->limit));
}
