/*
 * A checkpoint syncs a backend, stores the summaries that have changed, syncs the SSD, and only
 * then clears the backend's dirty regions. Each backend is synced by itself, so a hung one holds up
 * no other. One comes soon after the writes pause, and once a minute while they go on.
 */
#include "daemon/tier/internal.h"

#define BUSY_INTERVAL_NS (30 * TIER_TICK_NS)
#define MAX_REST_NS (1024 * BUSY_INTERVAL_NS)
#define SUMMARIES_PER_WRITE BOUND(64, 2)

static struct device *device_of(const struct cached_backend *backend)
{
	return backend->layer->layer.device;
}

static bool is_stored(const struct tier *tier)
{
	return tier->token.wanted && tier->load == LOAD_DONE;
}

static bool has_regions_to_clear(const struct cached_backend *backend)
{
	return backend->has_blocks && !regions_are_empty(&backend->record.dirty);
}

/* A write that has timed out may land at any time, and no sync covers it. */
static void backend_synced(struct device_io *io, int err)
{
	struct cached_backend *backend = container_of(io, struct cached_backend, sync);
	struct tier *tier = backend->layer->tier;
	bool covers = !err && device_reachable(device_of(backend));

	backend->checkpoint = covers ? CHECKPOINT_SYNCED : CHECKPOINT_NONE;
	tier->summaries_due |= covers;
	tier_wake(tier);
}

/*
 * A busy backend keeps the regions that were written since its last checkpoint, since making one
 * dirty again costs a write a sync of the SSD.
 */
static void sync_backend(struct cached_backend *backend, bool is_quiet)
{
	struct device_status status = device_status(device_of(backend));

	if (backend->checkpoint != CHECKPOINT_NONE || !status.reachable || status.syncs_given_up)
		return;
	if (is_quiet)
		backend->recent = (struct regions){0};
	backend->checkpoint = CHECKPOINT_SYNCING;
	backend->sync = (struct device_io){.io = {.op = IO_SYNC, .origin.purpose = IO_FOR_TIER},
					   .done = backend_synced};
	device_submit(device_of(backend), &backend->sync);
}

static void clear_regions(struct cached_backend *backend)
{
	struct regions *dirty = &backend->record.dirty;

	*dirty = backend->recent;
	backend->recent = (struct regions){0};
	list_for_each (io, &backend->layer->changes, struct device_io, above.link)
		regions_add(dirty, regions_of(backend, io->io.offset_bytes, io->io.length_bytes));
	if (regions_are_empty(dirty))
		backend->record.mark_ns = time_of_day_ns();
}

static void summaries_synced(struct tier *tier, int err)
{
	list_for_each (layer, &tier->layers, struct tier_layer, link) {
		if (!layer->cached || layer->cached->checkpoint != CHECKPOINT_LISTING)
			continue;
		layer->cached->checkpoint = CHECKPOINT_NONE;
		if (!err)
			clear_regions(layer->cached);
	}
	if (err) {
		tier->summaries_in_doubt = true;
		tier->rest_ns = min_u64(max_u64(2 * tier->rest_ns, BUSY_INTERVAL_NS), MAX_REST_NS);
		tier->rest_until_ns = loop_now_ns(tier->config.loop) + tier->rest_ns;
		tier_note_fault(tier, "store its summaries", err);
		return;
	}
	tier->rest_ns = 0;
	tier->superblock.segments = tier->end_segment;
	superblock_request(tier);
}

static uint32_t next_changed(const struct tier *tier, uint32_t segment, uint32_t end_segment)
{
	const uint8_t *found = memchr(tier->index.changed + segment, true, end_segment - segment);

	return found ? (uint32_t)(found - tier->index.changed) : end_segment;
}

static void write_summaries(struct tier *tier, int err)
{
	uint32_t first = next_changed(tier, tier->next_segment, tier->end_segment), end = first;

	while (end < tier->end_segment && end - first < SUMMARIES_PER_WRITE &&
	       tier->index.changed[end])
		end++;
	if (err) {
		summaries_synced(tier, err);
		return;
	}
	if (first == end) {
		metadata_submit(&tier->summaries_io, IO_SYNC, 0, summaries_synced);
		return;
	}

	uint8_t *data = metadata_buffer(&tier->summaries_io, (end - first) * SUMMARY_BYTES);

	for (uint32_t segment = first; data && segment < end; segment++, data += SUMMARY_BYTES) {
		summary_encode(data, tier->superblock.generation, &tier->index, segment);
		tier->index.changed[segment] = false;
	}
	tier->next_segment = end;
	metadata_submit(&tier->summaries_io, IO_WRITE,
			tier->geometry.summaries_offset_bytes + first * SUMMARY_BYTES,
			write_summaries);
}

void checkpoint_advance(struct tier *tier)
{
	if (!tier->summaries_due || tier->summaries_io.done)
		return;
	tier->summaries_due = false;
	list_for_each (layer, &tier->layers, struct tier_layer, link)
		if (layer->cached && layer->cached->checkpoint == CHECKPOINT_SYNCED)
			layer->cached->checkpoint =
				is_stored(tier) ? CHECKPOINT_LISTING : CHECKPOINT_NONE;
	if (!is_stored(tier))
		return;
	tier->next_segment = 0;
	tier->end_segment = segments_of(tier->index.used_slots);
	if (tier->summaries_in_doubt)
		memset(tier->index.changed, true, tier->end_segment);
	tier->summaries_in_doubt = false;
	write_summaries(tier, 0);
}

static bool has_summaries_to_store(const struct tier *tier)
{
	uint32_t segments = segments_of(tier->index.used_slots);

	return segments && (tier->summaries_in_doubt || next_changed(tier, 0, segments) < segments);
}

/* Returns whether it is busy: written since the last time. */
static bool visit_backend(struct cached_backend *backend, bool may_sync, bool overdue)
{
	struct tier *tier = backend->layer->tier;
	bool busy = backend->written && (backend->has_blocks || tier->load != LOAD_DONE);

	backend->written = false;
	if (busy && device_of(backend)->changed_ns)
		superblock_request(tier); /* For its mark. */
	/* Steady fills keep the checkpoints from ever being overdue. */
	if (overdue || ++backend->visits % (BUSY_INTERVAL_NS / TIER_TICK_NS) == 0)
		backend->unreadable_witnesses = backend->offered_witnesses = 0;
	backend->witnesses_due |= overdue || !busy;
	if (has_regions_to_clear(backend)) {
		if (may_sync && (overdue || !busy))
			sync_backend(backend, !busy || tier->stopped);
		tier_need_tick(tier);
	}
	return busy;
}

void checkpoint_begin_if_due(struct tier *tier)
{
	uint64_t now_ns = loop_now_ns(tier->config.loop);
	bool overdue = tier->stopped || now_ns - tier->checkpoint_ns >= BUSY_INTERVAL_NS;
	bool may_store = is_stored(tier) && (tier->stopped || now_ns >= tier->rest_until_ns);
	bool busy = false, any = false;

	if (!tier->token.wanted)
		return;
	list_for_each (layer, &tier->layers, struct tier_layer, link) {
		if (backend_is_recorded(layer->cached)) {
			busy |= visit_backend(layer->cached, may_store, overdue);
			any = true;
		}
	}
	if (!may_store) {
		tier_need_tick(tier);
	} else if (overdue || !busy) {
		tier->checkpoint_ns = now_ns;
		tier->summaries_due |= any && has_summaries_to_store(tier);
	}
}
