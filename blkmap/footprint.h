/* Bytes of a file or block device of this machine, by numbers that last while it is open. */
#pragma once

#include <sys/types.h>

#include "util/base.h"

struct footprint {
	dev_t device; /* The block device, or the file's file system. */
	ino_t inode;  /* 0 for a block device. */
	uint64_t offset_bytes;
	uint64_t length_bytes; /* 0 for storage that is not on this machine. */
};

static inline uint64_t footprint_end_bytes(const struct footprint *footprint)
{
	return footprint->offset_bytes + footprint->length_bytes;
}

/* The bytes of `a` that are in `b` too, counted from the start of `a`. They must overlap. */
static inline struct footprint footprint_part(const struct footprint *a, const struct footprint *b)
{
	uint64_t start = max_u64(a->offset_bytes, b->offset_bytes);
	uint64_t end = min_u64(footprint_end_bytes(a), footprint_end_bytes(b));

	return (struct footprint){.offset_bytes = start - a->offset_bytes,
				  .length_bytes = end - start};
}

static inline bool footprints_overlap(const struct footprint *a, const struct footprint *b)
{
	return a->device == b->device && a->inode == b->inode &&
	       max_u64(a->offset_bytes, b->offset_bytes) <
		       min_u64(footprint_end_bytes(a), footprint_end_bytes(b));
}
