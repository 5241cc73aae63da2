/* `live` is always `durable` with the pending writes on top, but for rot. */
#include "tests/rig/media.h"

#include <string.h>

#include "tests/rig/shared.h"

struct pending_write {
	uint64_t number;
	uint64_t offset_bytes, length_bytes;
	uint8_t data[];
};

static uint64_t cache_bytes(const struct media *media)
{
	return align_up(2 * media->size_bytes + 4 * MIB, SECTOR_BYTES);
}

static uint64_t memory_bytes(const struct media *media)
{
	return cache_bytes(media) + 2 * media->size_bytes + media->size_bytes / SECTOR_BYTES + 1;
}

void media_create(struct media *media, uint64_t size_bytes)
{
	*media = (struct media){.size_bytes = size_bytes};
	media->pending = shared_alloc(memory_bytes(media));
	media->live = media->pending + cache_bytes(media);
	media->durable = media->live + size_bytes;
	media->allocated = (bool *)(media->durable + size_bytes);
}

void media_destroy(struct media *media)
{
	shared_free(media->pending, memory_bytes(media));
}

static uint64_t record_bytes(uint64_t length_bytes)
{
	return align_up(sizeof(struct pending_write) + length_bytes, sizeof(uint64_t));
}

/* The first if `write` is NULL; NULL after the last. */
static const struct pending_write *next_pending(const struct media *media,
						const struct pending_write *write)
{
	const uint8_t *next =
		write ? (const uint8_t *)write + record_bytes(write->length_bytes) : media->pending;

	return next < media->pending + media->pending_bytes ? (const struct pending_write *)next
							    : NULL;
}

static void store(struct media *media, uint64_t offset_bytes, uint64_t length_bytes,
		  const uint8_t *data)
{
	if (media->pending_bytes + record_bytes(length_bytes) > cache_bytes(media))
		media_sync(media, media->writes);

	struct pending_write *write =
		(struct pending_write *)(media->pending + media->pending_bytes);

	*write = (struct pending_write){++media->writes, offset_bytes, length_bytes};
	if (data)
		memcpy(write->data, data, length_bytes);
	else
		memset(write->data, 0, length_bytes);
	memcpy(media->live + offset_bytes, write->data, length_bytes);
	media->pending_bytes += record_bytes(length_bytes);
}

void media_write(struct media *media, uint64_t offset_bytes, uint64_t length_bytes,
		 const uint8_t *data)
{
	store(media, offset_bytes, length_bytes, data);
	for (uint64_t at = align_down(offset_bytes, SECTOR_BYTES); at < offset_bytes + length_bytes;
	     at += SECTOR_BYTES)
		media->allocated[at / SECTOR_BYTES] = true;
}

void media_punch(struct media *media, uint64_t offset_bytes, uint64_t length_bytes)
{
	store(media, offset_bytes, length_bytes, NULL);
	for (uint64_t at = align_up(offset_bytes, SECTOR_BYTES);
	     at + SECTOR_BYTES <= offset_bytes + length_bytes; at += SECTOR_BYTES)
		media->allocated[at / SECTOR_BYTES] = false;
}

bool media_is_allocated(const struct media *media, uint64_t offset_bytes, uint64_t length_bytes)
{
	for (uint64_t at = align_down(offset_bytes, SECTOR_BYTES); at < offset_bytes + length_bytes;
	     at += SECTOR_BYTES)
		if (!media->allocated[at / SECTOR_BYTES])
			return false;
	return true;
}

void media_sync(struct media *media, uint64_t through)
{
	const struct pending_write *write = NULL;
	uint64_t synced_bytes = 0;

	while ((write = next_pending(media, write)) && write->number <= through) {
		memcpy(media->durable + write->offset_bytes, write->data, write->length_bytes);
		synced_bytes += record_bytes(write->length_bytes);
	}
	if (!synced_bytes)
		return;
	media->pending_bytes -= synced_bytes;
	memmove(media->pending, media->pending + synced_bytes, media->pending_bytes);
}

bool media_has_pending(const struct media *media, uint64_t offset_bytes, uint64_t length_bytes)
{
	for (const struct pending_write *write = NULL; (write = next_pending(media, write));)
		if (write->offset_bytes < offset_bytes + length_bytes &&
		    offset_bytes < write->offset_bytes + write->length_bytes)
			return true;
	return false;
}

static void land(struct media *media, const struct pending_write *write, struct rng *rng)
{
	uint64_t end_bytes = write->offset_bytes + write->length_bytes;
	bool torn = rng_chance(rng, 0.5);

	for (uint64_t at = write->offset_bytes, next; at < end_bytes; at = next) {
		next = min_u64(align_up(at + 1, SECTOR_BYTES), end_bytes);
		if (!torn || rng_chance(rng, 0.5))
			memcpy(media->durable + at, write->data + (at - write->offset_bytes),
			       next - at);
	}
}

void media_lose_cache(struct media *media, struct rng *rng, double survival)
{
	for (const struct pending_write *write = NULL; (write = next_pending(media, write));) {
		if (rng_chance(rng, survival))
			land(media, write, rng);
		memcpy(media->live + write->offset_bytes, media->durable + write->offset_bytes,
		       write->length_bytes);
	}
	media->pending_bytes = 0;
}

void media_rot(struct media *media, uint64_t offset_bytes, uint8_t bits)
{
	media->live[offset_bytes] ^= bits;
	media->durable[offset_bytes] ^= bits;
}
