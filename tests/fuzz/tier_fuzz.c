/*
 * Any bytes are refused as a tier's superblock or summary, or decode to what encodes to the same
 * again. Each input is tried as it is, and then with the checksum that its bytes call for.
 */
#include <endian.h>
#include <stdlib.h>
#include <xxhash.h>

#include "daemon/tier/format.h"
#include "tests/fuzz/fuzz.h"

/* Offsets in the header, as in docs/formats.md. */
enum {
	CHECKSUM_AT = 16,
	VERSION_AT = 24,
	LENGTH_AT = 28,
	HEADER_BYTES = 128,
};

#define GENERATION 0x1234567
#define SEGMENT 3

static void put_checksum(uint8_t *place, uint64_t checksum)
{
	checksum = htole64(checksum);
	memcpy(place, &checksum, sizeof(checksum));
}

static uint32_t stated_length(const uint8_t *data)
{
	uint32_t length_bytes;

	memcpy(&length_bytes, data + LENGTH_AT, sizeof(length_bytes));
	return le32toh(length_bytes);
}

static void try_superblock(const uint8_t *data, size_t size)
{
	struct superblock superblock;

	if (superblock_decode(data, size, &superblock))
		return;

	uint8_t *again = calloc(1, superblock_bytes(superblock.records));

	for (uint32_t number = 1; number <= superblock.records; number++) {
		struct backend_record record;

		record_decode(data, number, &record);
		record_encode(again, number, &record);
	}
	superblock_encode(again, &superblock);
	assert(!memcmp(again + LENGTH_AT, data + LENGTH_AT, stated_length(data) - LENGTH_AT));
	assert(!superblock_decode(again, size, &superblock));
	free(again);
}

static void try_repaired_superblock(const uint8_t *data, size_t size)
{
	uint8_t *repaired = memcpy(malloc(size), data, size);
	uint64_t end = max_u64(min_u64(stated_length(data), size), VERSION_AT);

	put_checksum(repaired + CHECKSUM_AT, XXH3_64bits(data + VERSION_AT, end - VERSION_AT));
	try_superblock(repaired, size);
	free(repaired);
}

static void try_summary(const uint8_t *data, size_t size)
{
	uint8_t summary[SUMMARY_BYTES] = {0};
	struct tier_entry entries[SEGMENT_SLOTS], again[SEGMENT_SLOTS];
	struct tier_index index = {.slots = SEGMENT_SLOTS, .entries = entries};

	memcpy(summary, data, min_u64(size, sizeof(summary)));
	summary_decode(summary, GENERATION, SEGMENT, entries);
	put_checksum(summary, XXH3_64bits_withSeed(summary + sizeof(uint64_t),
						   sizeof(summary) - sizeof(uint64_t),
						   GENERATION + SEGMENT));
	assert(!summary_decode(summary, GENERATION, SEGMENT + 1, entries));
	assert(summary_decode(summary, GENERATION, SEGMENT, entries));
	for (unsigned i = 0; i < SEGMENT_SLOTS; i++)
		entries[i].current = true;
	summary_encode(summary, GENERATION, &index, 0);
	assert(summary_decode(summary, GENERATION, 0, again));
	for (unsigned i = 0; i < SEGMENT_SLOTS; i++)
		assert(again[i].sector == entries[i].sector &&
		       again[i].backend == entries[i].backend &&
		       again[i].credit == entries[i].credit &&
		       again[i].checksum == entries[i].checksum);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	try_superblock(data, size);
	if (size >= HEADER_BYTES)
		try_repaired_superblock(data, size);
	try_summary(data, size);
	return 0;
}
