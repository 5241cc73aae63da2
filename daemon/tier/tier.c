/* The tier's life, and its backends. After any event, one step starts whatever is due. */
#include <endian.h>
#include <errno.h>
#include <stdlib.h>
#include <sys/random.h>
#include <xxhash.h>

#include "daemon/tier/internal.h"
#include "util/log.h"
#include "util/units.h"

/* A bad sector makes the tier fail and recover again and again; that is logged only this often. */
#define QUIET_NS (30 * NS_PER_S)

void tier_wake(struct tier *tier)
{
	loop_defer(tier->config.loop, &tier->step);
}

void tier_need_tick(struct tier *tier)
{
	if (!timer_armed(&tier->tick))
		loop_arm(tier->config.loop, &tier->tick, TIER_TICK_NS);
}

void tier_note_fault(struct tier *tier, const char *what, int err)
{
	uint64_t now_ns = loop_now_ns(tier->config.loop);

	snprintf(tier->fault, sizeof(tier->fault), "it cannot %s: %s", what, strerror(-err));
	if (!tier->fault_logged && now_ns >= tier->quiet_until_ns) {
		log_warning("the tier has failed, which costs only speed; %s", tier->fault);
		tier->fault_logged = true;
		tier->quiet_until_ns = now_ns + QUIET_NS;
	}
	if (tier->load != LOAD_REFUSED)
		tier_need_tick(tier);
}

static void tick(struct timer *timer)
{
	struct tier *tier = container_of(timer, struct tier, tick);

	if (tier->stopped)
		return;
	tier->token.resting = false;
	if (*tier->fault || (tier->token.worker && !tier->token.wanted))
		superblock_request(tier);
	checkpoint_begin_if_due(tier);
	reads_probe(tier);
	tier_wake(tier);
}

static bool backend_is_busy(const struct cached_backend *backend)
{
	return backend && (backend->checkpoint != CHECKPOINT_NONE || backend->forget.done ||
			   backend->witness_read.done || backend->witnesses_due);
}

static void stop_caching(struct tier_layer *layer)
{
	struct cached_backend *backend = layer->cached;

	if (!backend)
		return;
	list_remove(&backend->watcher.link);
	layer->tier->numbered[backend->number] = NULL;
	layer->cached = NULL;
	free(backend);
}

static void let_go(struct tier_layer *layer)
{
	stop_caching(layer);
	list_remove(&layer->link);
	layer->tier = NULL;
}

static bool has_held_changes(const struct tier *tier)
{
	return !list_empty(&tier->outdating) || !list_empty(&tier->held);
}

static bool is_busy(const struct tier *tier)
{
	list_for_each (layer, &tier->layers, struct tier_layer, link)
		if (backend_is_busy(layer->cached))
			return true;
	return tier->busy_transfers || !list_empty(&tier->reads.waiting) ||
	       has_held_changes(tier) || tier->summaries_io.done || tier->superblock_io.done ||
	       tier->token.running;
}

static void leave_loop(struct tier *tier)
{
	list_for_each (layer, &tier->layers, struct tier_layer, link)
		let_go(layer);
	task_cancel(&tier->step);
	timer_cancel(&tier->tick);
	countdown_cancel(&tier->held_patience);
	countdown_cancel(&tier->reads.patience);
}

static void advance_stop(struct tier *tier)
{
	if (is_busy(tier) || list_linked(&tier->step.link))
		return;
	if (tier->keeps && !tier->last_checkpoint_begun) {
		tier->last_checkpoint_begun = true;
		checkpoint_begin_if_due(tier);
		superblock_request(tier);
		return;
	}
	leave_loop(tier);
	loop_defer(tier->config.loop, tier->stopped);
}

static void step(struct task *task)
{
	struct tier *tier = container_of(task, struct tier, step);

	list_for_each (layer, &tier->layers, struct tier_layer, link) {
		if (layer->cached)
			witness_advance(layer->cached);
		if (layer->detached && !backend_is_busy(layer->cached) && !has_held_changes(tier)) {
			loop_defer(tier->config.loop, layer->detached);
			let_go(layer);
		}
	}
	layer_advance(tier);
	checkpoint_advance(tier);
	superblock_advance(tier);
	if (tier->stopped)
		advance_stop(tier);
}

static uint64_t device_id(const struct device *device)
{
	return XXH3_64bits_withSeed(device->identity, strlen(device->identity), device->size_bytes)
		       ?: 1;
}

static void on_invalidate(struct device_watcher *watcher)
{
	layer_forget_all(container_of(watcher, struct cached_backend, watcher));
}

static void on_reconnect(struct device_watcher *watcher)
{
	struct cached_backend *backend = container_of(watcher, struct cached_backend, watcher);
	const struct device *device = backend->layer->layer.device;

	if (!backend->layer->trusted || device->foreign || device->losses != backend->losses)
		layer_forget_all(backend);
}

void tier_number_backend(struct tier *tier, struct cached_backend *backend, uint32_t number)
{
	backend->number = number;
	tier->numbered[number] = backend;
}

/* Its number may have been another's, and an earlier server may have left writes unsynced. */
void tier_start_backend_cold(struct tier_layer *layer)
{
	struct tier *tier = layer->tier;
	uint32_t number = 1;

	while (number <= tier->geometry.max_records && tier->numbered[number])
		number++;
	if (number > tier->geometry.max_records) {
		log_warning("backend \"%s\" is not cached: a tier of this size takes only %u",
			    device_name(layer->layer.device), tier->geometry.max_records);
		return;
	}
	tier_number_backend(tier, layer->cached, number);
	layer_forget_all(layer->cached);
}

static bool may_be_cached(const struct tier *tier, const struct tier_layer *layer)
{
	const struct device *device = layer->layer.device;

	for (uint32_t i = 0; i < tier->config.map.count; i++)
		if (tier->config.map.extents[i].device == device)
			return false;
	return layer->mode != TIER_MODE_OFF && device->size_bytes &&
	       device->size_bytes <= TIER_MAX_BACKEND_BYTES;
}

static void start_caching(struct tier *tier, struct tier_layer *layer)
{
	struct device *device = layer->layer.device;

	layer->cached = may_be_cached(tier, layer) ? malloc(sizeof(*layer->cached)) : NULL;
	if (!layer->cached)
		return;
	*layer->cached = (struct cached_backend){
		.layer = layer,
		.region_shift = region_shift(device->size_bytes),
		.record.id = device_id(device),
		.watcher = {.invalidate = on_invalidate, .reconnected = on_reconnect},
		.losses = device->losses,
	};
	device_watch(device, &layer->cached->watcher);
	if (tier->load == LOAD_SUMMARIES || tier->load == LOAD_DONE)
		tier_start_backend_cold(layer);
}

void tier_attach(struct tier *tier, struct tier_layer *layer)
{
	layer->tier = tier;
	layer->detached = NULL;
	list_append(&tier->layers, &layer->link);
	start_caching(tier, layer);
}

bool tier_takes_size(const struct tier_layer *layer, uint64_t size_bytes)
{
	return !layer->cached || size_bytes <= TIER_MAX_BACKEND_BYTES;
}

/* Its blocks stay. What is stored has the old ID and regions, so changes wait for a new record. */
void tier_note_size(struct tier_layer *layer)
{
	struct cached_backend *backend = layer->cached;
	const struct device *device = layer->layer.device;

	if (!backend && layer->tier)
		start_caching(layer->tier, layer);
	if (!backend)
		return;
	for (; backend->region_shift < region_shift(device->size_bytes); backend->region_shift++) {
		regions_double(&backend->record.dirty);
		regions_double(&backend->recent);
	}
	backend->record.id = device_id(device);
	backend->stored = backend->storing = (struct regions){0};
	if (backend->number)
		superblock_request(layer->tier);
}

void tier_detach(struct tier_layer *layer, struct task *detached)
{
	if (!layer->tier) {
		loop_defer(device_loop(layer->layer.device), detached);
		return;
	}
	layer->detached = detached;
	if (layer->cached)
		layer_forget_all(layer->cached);
	tier_wake(layer->tier);
}

static uint64_t placement(const struct tier_config *config)
{
	uint64_t hash = config->block_bytes;

	for (uint32_t i = 0; i < config->map.count; i++) {
		const struct extent *extent = &config->map.extents[i];
		uint64_t place[] = {htole64(device_id(extent->device)),
				    htole64(extent->device_offset_bytes),
				    htole64(extent->length_bytes)};

		hash = XXH3_64bits_withSeed(place, sizeof(place), hash);
	}
	return hash;
}

static uint32_t affordable_slots(const struct tier_config *config, uint32_t slots)
{
	double share = (double)config->max_index_bytes / (double)tier_ram_bytes(slots);

	if (share >= 1)
		return slots;
	slots = (uint32_t)max_u64((uint64_t)(share * slots), 1);
	log_warning("only %s of the tier is used, since its index may take %s of RAM; a larger "
		    "block-size makes the index smaller",
		    format_size((uint64_t)slots * config->block_bytes).text,
		    format_size(config->max_index_bytes).text);
	return slots;
}

static int allocate(struct tier *tier, const struct tier_config *config, struct error *error)
{
	uint64_t *generation = &tier->superblock.generation;

	if (tier_index_init(&tier->index, affordable_slots(config, tier->geometry.slots),
			    config->block_bytes) ||
	    tier_admission_init(&tier->admission, &tier->index) ||
	    buffer_pool_init(&tier->buffers, TIER_BUFFER_BYTES))
		return error_set(error, -ENOMEM, "out of memory for the tier's index");
	if (getentropy(generation, sizeof(*generation)))
		return error_set(error, -EIO, "cannot get a random number: %m");
	*generation |= 1;
	if (!config->state_dir || !config->state_dir->path)
		return 0;
	tier->token = (struct tier_token){.wanted = config->token,
					  .state = config->token ? TOKEN_PRESENT : TOKEN_UNSURE,
					  .worker = worker_create(config->loop)};
	return tier->token.worker ? 0 : error_set(error, -EAGAIN, "cannot start a thread: %m");
}

int tier_create(struct tier_config *config, struct tier **created, struct error *error)
{
	struct tier *tier = calloc(1, sizeof(*tier));

	assert(config->map.size_bytes / config->block_bytes >= TIER_MIN_BLOCKS);
	if (!tier)
		return error_set(error, -ENOMEM, "out of memory");
	tier->geometry = tier_geometry(config->map.size_bytes, config->block_bytes);
	tier->superblock.placement = placement(config);
	tier->superblock.first_extent_bytes = config->map.extents->length_bytes;
	tier->summaries_io.tier = tier->superblock_io.tier = tier;
	tier->step.run = step;
	tier->tick.fire = tick;
	list_init(&tier->layers);
	list_init(&tier->outdating);
	list_init(&tier->held);
	list_init(&tier->idle_transfers);
	for (unsigned i = 0; i < TIER_TRANSFERS; i++)
		list_append(&tier->idle_transfers, &tier->transfers[i].link);
	reads_init(&tier->reads);

	int err = allocate(tier, config, error);

	if (err) {
		tier_destroy(tier);
		return err;
	}
	tier->config = *config;
	config->map = (struct map){0};
	tier->checkpoint_ns = loop_now_ns(config->loop);
	budget_set(tier, config->write_budget_bytes, UINT64_MAX);
	*created = tier;
	return 0;
}

void tier_set_reusable(struct tier *tier, uint64_t bytes)
{
	tier->superblock.first_extent_bytes = bytes;
}

void tier_start(struct tier *tier)
{
	tier_load(tier);
	tier_wake(tier);
}

void tier_stop(struct tier *tier, bool keep, struct task *stopped)
{
	tier->stopped = stopped;
	tier->keeps = keep;
	list_for_each (layer, &tier->layers, struct tier_layer, link)
		layer->sealed = keep;
	if (!keep)
		token_revoke(tier);
	tier_wake(tier);
}

/* A command that has timed out keeps its buffer until the device lets go of it. */
static void free_if_unused(struct buffer_pool *buffers)
{
	buffers->freed = free_if_unused;
	if (buffers->used_bytes)
		return;
	buffer_pool_destroy(buffers);
	free(container_of(buffers, struct tier, buffers));
}

void tier_destroy(struct tier *tier)
{
	if (!tier)
		return;
	leave_loop(tier);
	worker_destroy(tier->token.worker);
	map_clear(&tier->config.map);
	tier_admission_destroy(&tier->admission);
	tier_index_destroy(&tier->index);
	free_if_unused(&tier->buffers);
}
