/* All numbers are stored little-endian, and all checksums are XXH3. */
#include "daemon/tier/format.h"

#include <endian.h>
#include <errno.h>
#include <xxhash.h>

#include "daemon/tier/tier.h"

#define PAGE_BYTES (4 * KIB)
#define MAX_SUPERBLOCK_BYTES MIB

static const char magic[16] = "ancr-tier\n";

/* Every version starts with the first four. */
struct stored_header {
	char magic[sizeof(magic)];
	uint64_t checksum; /* Of all that follows it. */
	uint32_t version, length_bytes;
	uint64_t generation, placement, budget_left_bytes;
	uint32_t segments, records;
	uint64_t first_extent_bytes;
	uint8_t reserved[56];
};

struct stored_summary {
	uint64_t checksum; /* Of all that follows it. */
	uint64_t unused;
	uint64_t keys[SEGMENT_SLOTS]; /* From the lowest bit: the sector, backend and credit. */
	uint32_t checksums[SEGMENT_SLOTS];
};

static_assert(sizeof(struct stored_header) == 128, "it has no padding");
static_assert(sizeof(struct backend_record) == 1040, "it has no padding");
static_assert(sizeof(struct stored_summary) == SUMMARY_BYTES, "it has no padding");

#define CHECKED_FROM offsetof(struct stored_header, version)
#define CREDIT_SHIFT (TIER_SECTOR_BITS + TIER_BACKEND_BITS)

struct tier_geometry tier_geometry(uint64_t size_bytes, uint32_t block_bytes)
{
	uint64_t super_bytes =
		min_u64(align_up(size_bytes / TIER_MIN_BLOCKS, PAGE_BYTES), MAX_SUPERBLOCK_BYTES);
	uint32_t most_slots = (uint32_t)min_u64(size_bytes / block_bytes, TIER_MAX_SLOTS);
	uint64_t slots_offset_bytes =
		align_up(super_bytes + segments_of(most_slots) * SUMMARY_BYTES, block_bytes);

	return (struct tier_geometry){
		.block_bytes = block_bytes,
		.slots = (uint32_t)min_u64((size_bytes - slots_offset_bytes) / block_bytes,
					   most_slots),
		.max_records = (uint32_t)((super_bytes - sizeof(struct stored_header)) /
					  sizeof(struct backend_record)),
		.summaries_offset_bytes = super_bytes,
		.slots_offset_bytes = slots_offset_bytes,
	};
}

static bool has_magic(const uint8_t *head, size_t size_bytes)
{
	return size_bytes >= sizeof(magic) && !memcmp(head, magic, sizeof(magic));
}

bool tier_is_signature(const uint8_t *head, size_t size_bytes, uint64_t *first_extent_bytes)
{
	struct superblock found;

	*first_extent_bytes =
		superblock_decode(head, size_bytes, &found) ? 0 : found.first_extent_bytes;
	return has_magic(head, size_bytes);
}

static uint64_t record_offset(uint32_t number)
{
	return sizeof(struct stored_header) +
	       (uint64_t)(number - 1) * sizeof(struct backend_record);
}

size_t superblock_bytes(uint32_t records)
{
	return align_up(record_offset(records + 1), PAGE_BYTES);
}

/* To the stored order, or back. */
static void swap_record(struct backend_record *record)
{
	record->id = htole64(record->id);
	record->mark_ns = htole64(record->mark_ns);
	for (unsigned i = 0; i < REGION_WORDS; i++)
		record->dirty.words[i] = htole64(record->dirty.words[i]);
	for (struct witness *each = record->witnesses; each < record->witnesses + WITNESSES; each++)
		*each = (struct witness){htole64(each->offset_bytes), htole32(each->length_bytes),
					 htole32(each->checksum)};
}

void record_encode(uint8_t *superblock, uint32_t number, const struct backend_record *record)
{
	struct backend_record stored = *record;

	swap_record(&stored);
	memcpy(superblock + record_offset(number), &stored, sizeof(stored));
}

void record_decode(const uint8_t *superblock, uint32_t number, struct backend_record *record)
{
	memcpy(record, superblock + record_offset(number), sizeof(*record));
	swap_record(record);
}

void superblock_encode(uint8_t *data, const struct superblock *superblock)
{
	uint32_t length_bytes = (uint32_t)record_offset(superblock->records + 1);
	struct stored_header header = {
		.version = htole32(TIER_VERSION),
		.length_bytes = htole32(length_bytes),
		.generation = htole64(superblock->generation),
		.placement = htole64(superblock->placement),
		.budget_left_bytes = htole64(superblock->budget_left_bytes),
		.segments = htole32(superblock->segments),
		.records = htole32(superblock->records),
		.first_extent_bytes = htole64(superblock->first_extent_bytes),
	};

	memcpy(header.magic, magic, sizeof(magic));
	memcpy(data, &header, sizeof(header));
	header.checksum = htole64(XXH3_64bits(data + CHECKED_FROM, length_bytes - CHECKED_FROM));
	memcpy(data, &header, sizeof(header));
}

int superblock_decode(const uint8_t *data, size_t size_bytes, struct superblock *superblock)
{
	struct stored_header header;

	if (size_bytes < sizeof(header) || !has_magic(data, size_bytes))
		return -EBADMSG;
	memcpy(&header, data, sizeof(header));

	uint32_t length_bytes = le32toh(header.length_bytes);

	if (length_bytes < sizeof(header) || length_bytes > size_bytes ||
	    le64toh(header.checksum) !=
		    XXH3_64bits(data + CHECKED_FROM, length_bytes - CHECKED_FROM))
		return -EBADMSG;
	if (le32toh(header.version) > TIER_VERSION ||
	    memcmp(header.reserved, (uint8_t[sizeof(header.reserved)]){0},
		   sizeof(header.reserved)) != 0)
		return -EPROTONOSUPPORT;
	*superblock = (struct superblock){
		.generation = le64toh(header.generation),
		.placement = le64toh(header.placement),
		.budget_left_bytes = le64toh(header.budget_left_bytes),
		.segments = le32toh(header.segments),
		.records = le32toh(header.records),
		.first_extent_bytes = le64toh(header.first_extent_bytes),
	};
	return length_bytes == record_offset(superblock->records + 1) ? 0 : -EBADMSG;
}

static uint64_t summary_checksum(const struct stored_summary *summary, uint64_t generation,
				 uint32_t segment)
{
	return htole64(XXH3_64bits_withSeed(&summary->unused,
					    sizeof(*summary) - sizeof(summary->checksum),
					    generation + segment));
}

void summary_encode(uint8_t *data, uint64_t generation, const struct tier_index *index,
		    uint32_t segment)
{
	struct stored_summary summary = {0};
	uint32_t first = segment * SEGMENT_SLOTS;

	for (uint32_t i = 0; i < min_u64(SEGMENT_SLOTS, index->slots - first); i++) {
		const struct tier_entry *entry = &index->entries[first + i];

		if (!tier_entry_is_readable(entry))
			continue;
		summary.keys[i] =
			htole64(entry->sector | (uint64_t)entry->backend << TIER_SECTOR_BITS |
				(uint64_t)entry->credit << CREDIT_SHIFT);
		summary.checksums[i] = htole32(entry->checksum);
	}
	summary.checksum = summary_checksum(&summary, generation, segment);
	memcpy(data, &summary, sizeof(summary));
}

bool summary_decode(const uint8_t *data, uint64_t generation, uint32_t segment,
		    struct tier_entry entries[SEGMENT_SLOTS])
{
	struct stored_summary summary;

	memcpy(&summary, data, sizeof(summary));
	if (summary.checksum != summary_checksum(&summary, generation, segment))
		return false;
	for (unsigned i = 0; i < SEGMENT_SLOTS; i++) {
		uint64_t key = le64toh(summary.keys[i]);

		entries[i] = (struct tier_entry){
			.sector = key & TIER_SECTOR_MASK,
			.backend = key >> TIER_SECTOR_BITS & TIER_MAX_BACKENDS,
			.credit = (uint8_t)(key >> CREDIT_SHIFT),
			.checksum = le32toh(summary.checksums[i]),
		};
	}
	return true;
}

uint32_t block_checksum(struct tier_key key, const uint8_t *data, size_t size_bytes)
{
	uint64_t seed = key.offset_bytes << TIER_BACKEND_BITS | key.backend;

	return (uint32_t)XXH3_64bits_withSeed(data, size_bytes, seed) ?: 1;
}
