/*
 * The tier as it lies on the SSD: a superblock with a record for each backend, a summary for each
 * segment of slots, and the slots. docs/formats.md describes it. Nothing here does I/O.
 */
#pragma once

#include "daemon/tier/regions.h"
#include "policy/tier/index.h"

#define TIER_VERSION 1
#define SUMMARY_BYTES (4 * KIB)
#define WITNESSES 48

struct tier_geometry {
	uint32_t block_bytes;
	uint32_t slots;
	uint32_t max_records;
	uint64_t summaries_offset_bytes; /* The superblock has all that lies before. */
	uint64_t slots_offset_bytes;
};

/* For a tier of at least TIER_MIN_BLOCKS. */
struct tier_geometry tier_geometry(uint64_t size_bytes, uint32_t block_bytes);

struct superblock {
	uint64_t generation; /* Random, and new at each cold start. Never 0. */
	uint64_t placement;  /* A hash of the tier's extents and its block size. */
	uint64_t first_extent_bytes;
	uint64_t budget_left_bytes;
	uint32_t segments; /* Those whose summaries count. */
	uint32_t records;
};

/* A piece of a backend that is read again at a start, to notice a change. */
struct witness {
	uint64_t offset_bytes;
	uint32_t length_bytes; /* 0: unused. */
	uint32_t checksum;     /* 0: not known. */
};

/* Its place among the records, from 1, is the backend's number in the summaries. */
struct backend_record {
	uint64_t id;	  /* A hash of its identity and size. 0: unused. */
	uint64_t mark_ns; /* The time of day after which we did not write to it. */
	struct regions dirty;
	struct witness witnesses[WITNESSES];
};

size_t superblock_bytes(uint32_t records); /* In whole pages. */

/* In zeroed memory. The records come first, since the header has their checksum. */
void record_encode(uint8_t *superblock, uint32_t number, const struct backend_record *record);
void superblock_encode(uint8_t *data, const struct superblock *superblock);

/* Returns 0, -EBADMSG if it is damaged or none, or -EPROTONOSUPPORT if it is of a newer version. */
int superblock_decode(const uint8_t *data, size_t size_bytes, struct superblock *superblock);
void record_decode(const uint8_t *superblock, uint32_t number, struct backend_record *record);

/* It lists the segment's readable blocks. */
void summary_encode(uint8_t *data, uint64_t generation, const struct tier_index *index,
		    uint32_t segment);

/* False if it is damaged, or of another generation or segment. */
bool summary_decode(const uint8_t *data, uint64_t generation, uint32_t segment,
		    struct tier_entry entries[SEGMENT_SLOTS]);

/* It depends on the key too, so that a misplaced block does not match. Never 0. */
uint32_t block_checksum(struct tier_key key, const uint8_t *data, size_t size_bytes);
