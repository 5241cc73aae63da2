/*
 * The bytes of a simulated disk, behind a volatile write cache. A write is pending until a sync
 * that began after it has ended. When the cache is lost, any subset of the pending writes has
 * landed, some of them in only some of their sectors.
 */
#pragma once

#include "util/rng.h"

#define SECTOR_BYTES 512

struct media {
	uint64_t size_bytes;
	uint8_t *live;	  /* What reads see. */
	uint8_t *durable; /* What lies below the pending writes. */
	bool *allocated;  /* By sector. */
	uint64_t writes;  /* So far. */

	uint8_t *pending; /* Oldest first. When it is full, all of them become durable. */
	uint64_t pending_bytes;
};

void media_create(struct media *media, uint64_t size_bytes);
void media_destroy(struct media *media);

/* `data` is NULL for zeroes. */
void media_write(struct media *media, uint64_t offset_bytes, uint64_t length_bytes,
		 const uint8_t *data);

/* Zero a range, and give its whole sectors back. */
void media_punch(struct media *media, uint64_t offset_bytes, uint64_t length_bytes);
bool media_is_allocated(const struct media *media, uint64_t offset_bytes, uint64_t length_bytes);

/* Make the writes durable that had been made when `writes` had this value. */
void media_sync(struct media *media, uint64_t through);
bool media_has_pending(const struct media *media, uint64_t offset_bytes, uint64_t length_bytes);

/* Each pending write lands with the chance `survival`. */
void media_lose_cache(struct media *media, struct rng *rng, double survival);

/* Flip bits of a byte, with no error to tell of it. */
void media_rot(struct media *media, uint64_t offset_bytes, uint8_t bits);
