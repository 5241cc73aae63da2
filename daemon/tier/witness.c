/*
 * A block device has no change time. So the tier keeps checksums of a few pieces of it, and a start
 * reads those again: where file systems keep their superblocks in each extent that has been cached,
 * and a sample of the cached blocks. A piece that we write is read afresh once the writes pause.
 * Any mistake here only makes the tier forget the backend.
 */
#include "daemon/tier/internal.h"
#include "util/log.h"

#define WITNESS_BYTES (128 * KIB)
#define SAMPLES 12 /* The first of the witnesses. The extents have the rest. */

static struct device *device_of(const struct cached_backend *backend)
{
	return backend->layer->layer.device;
}

static void set_witness(struct cached_backend *backend, unsigned i, uint64_t offset_bytes,
			uint64_t length_bytes)
{
	backend->witness_changed |= i == backend->next_witness;
	backend->record.witnesses[i] =
		(struct witness){offset_bytes, (uint32_t)min_u64(length_bytes, WITNESS_BYTES), 0};
}

/* Its own place, or an unused one, or else one whose extent has not been read lately. */
static unsigned find_place(const struct cached_backend *backend, uint64_t offset_bytes)
{
	const struct witness *witnesses = backend->record.witnesses;
	unsigned i = SAMPLES;

	while (i < WITNESSES && witnesses[i].length_bytes &&
	       witnesses[i].offset_bytes != offset_bytes)
		i++;
	if (i == WITNESSES)
		for (i = SAMPLES; i < WITNESSES && backend->offered_witnesses >> i & 1;)
			i++;
	return i;
}

static void add_witness(struct cached_backend *backend, const struct offer *offer,
			uint64_t skip_bytes)
{
	uint64_t offset_bytes = offer->extent_offset_bytes + skip_bytes;
	unsigned i = find_place(backend, offset_bytes);

	if (i == WITNESSES || skip_bytes >= offer->extent_bytes)
		return;
	backend->offered_witnesses |= (uint64_t)1 << i;
	if (!backend->record.witnesses[i].length_bytes ||
	    backend->record.witnesses[i].offset_bytes != offset_bytes)
		set_witness(backend, i, offset_bytes, offer->extent_bytes - skip_bytes);
}

void witness_note_offer(struct cached_backend *backend, const struct offer *offer)
{
	if (device_of(backend)->changed_ns)
		return;

	uint64_t count = ++backend->offers;

	/* The first offer, the second, the fourth and so on. */
	if (!(count & (count - 1)))
		set_witness(backend, (unsigned)__builtin_ctzll(count) % SAMPLES,
			    offer->offset_bytes, offer->length_bytes);
	add_witness(backend, offer, 0);
	add_witness(backend, offer, MIB); /* The first partition of a virtual disk. */
	add_witness(backend, offer,
		    offer->extent_bytes - min_u64(offer->extent_bytes, WITNESS_BYTES));
}

void witness_note_change(struct cached_backend *backend, const struct io *change)
{
	if (backend->verifying || device_of(backend)->changed_ns)
		return;
	for (unsigned i = 0; i < WITNESSES; i++) {
		struct witness *witness = &backend->record.witnesses[i];

		if (witness->offset_bytes >= change->offset_bytes + change->length_bytes ||
		    witness->offset_bytes + witness->length_bytes <= change->offset_bytes)
			continue;
		if (witness->checksum)
			superblock_request(backend->layer->tier);
		witness->checksum = 0;
		backend->witness_changed |= i == backend->next_witness;
	}
}

static void end_verifying(struct cached_backend *backend)
{
	backend->verifying = false;
	backend->next_witness = 0;
	list_for_each (io, &backend->layer->changes, struct device_io, above.link)
		witness_note_change(backend, &io->io);
	tier_wake(backend->layer->tier);
}

static void witness_read(struct device_io *io, int err)
{
	struct cached_backend *backend = container_of(io, struct cached_backend, witness_read);
	struct witness *witness = &backend->record.witnesses[backend->next_witness++];
	uint32_t checksum = err ? 0
				: block_checksum(key_at(backend, io->io.offset_bytes), io->io.data,
						 io->io.length_bytes);

	buffer_put(io->io.buffer);
	io->done = NULL;
	if (backend->verifying && checksum != witness->checksum) {
		log_info("the tier forgets backend \"%s\": it may have changed since the last run",
			 device_name(device_of(backend)));
		end_verifying(backend);
		layer_forget_all(backend);
	} else if (!backend->verifying && !backend->witness_changed && checksum) {
		witness->checksum = checksum;
		superblock_request(backend->layer->tier);
	} else if (!backend->verifying && err && device_reachable(device_of(backend))) {
		backend->unreadable_witnesses |= (uint64_t)1
						 << (witness - backend->record.witnesses);
	}
	tier_wake(backend->layer->tier);
}

static bool wants_reading(const struct cached_backend *backend, unsigned i)
{
	const struct witness *witness = &backend->record.witnesses[i];

	return witness->length_bytes && witness->length_bytes <= WITNESS_BYTES &&
	       range_fits(witness->offset_bytes, witness->length_bytes,
			  device_of(backend)->size_bytes) &&
	       backend->verifying == !!witness->checksum &&
	       !(backend->unreadable_witnesses >> i & 1);
}

void witness_advance(struct cached_backend *backend)
{
	if (backend->witness_read.done || !(backend->verifying || backend->witnesses_due))
		return;
	while (backend->next_witness < WITNESSES && !wants_reading(backend, backend->next_witness))
		backend->next_witness++;
	if (backend->next_witness == WITNESSES) {
		backend->witnesses_due = false;
		end_verifying(backend);
		return;
	}

	const struct witness *witness = &backend->record.witnesses[backend->next_witness];
	struct buffer *buffer = buffer_allocate(witness->length_bytes);

	backend->witness_changed = false;
	backend->witness_read = (struct device_io){
		.io = {.op = IO_READ,
		       .origin.purpose = IO_FOR_TIER,
		       .offset_bytes = witness->offset_bytes,
		       .length_bytes = witness->length_bytes,
		       .data = buffer ? buffer->data : NULL,
		       .buffer = buffer},
		.done = witness_read,
	};
	if (buffer)
		device_submit(device_of(backend), &backend->witness_read);
	else
		device_complete(device_of(backend), &backend->witness_read, -ENOMEM);
}
