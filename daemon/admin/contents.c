/* `flush`, `drop` and `prewarm`: internal requests that change what the cache holds, but not the
 * layout. */
#include <stdlib.h>

#include "daemon/admin/internal.h"
#include "util/units.h"

#define PREWARM_LANES 4
#define PREWARM_STEP_BYTES MIB

/* Internal requests that run side by side, and end their command together. */
struct batch {
	struct admin_command *command;
	unsigned running;
	int err;			/* The first. */
	uint64_t next_bytes, end_bytes; /* Of a prewarm. */
	struct lane {
		struct batch *batch;
		struct internal_request internal;
	} lanes[];
};

static struct batch *batch_create(struct admin_command *command, unsigned lane_count)
{
	struct batch *batch = calloc(1, sizeof(*batch) + lane_count * sizeof(batch->lanes[0]));

	if (!batch)
		return NULL;
	batch->command = command;
	batch->running = 1;
	for (unsigned i = 0; i < lane_count; i++)
		batch->lanes[i].batch = batch;
	return batch;
}

static void batch_put(struct batch *batch)
{
	if (--batch->running)
		return;
	command_end(batch->command, batch->err);
	free(batch);
}

static void lane_ended(struct internal_request *internal, int err)
{
	struct batch *batch = container_of(internal, struct lane, internal)->batch;
	const struct container *container = internal->volume->container;

	if (err && !batch->err) {
		batch->err = err;
		explain_request_error(container, err, &batch->command->message);
		error_prefix(&batch->command->message, "container \"%s\"", container->name);
	}
	batch_put(batch);
}

/* One request to the command's container, or to each. */
static int request_all(struct admin_command *command, enum request_type type, unsigned flags,
		       const char *did)
{
	struct server *server = command->server;
	struct volume *only = command->name ? command_volume(command, command->name) : NULL;
	unsigned count = 0;

	if (command->name && !only)
		return -ENOENT;
	list_for_each (volume, &server->volumes, struct volume, link)
		count++;

	struct batch *batch = batch_create(command, only ? 1 : count);

	if (!batch)
		return command_fail(command, -ENOMEM, "out of memory");
	if (only)
		error_format(&command->message, "%s container \"%s\".", did, command->name);
	else
		error_format(&command->message, "%s every container.", did);

	struct lane *lane = batch->lanes;

	list_for_each (volume, &server->volumes, struct volume, link) {
		if (only && volume != only)
			continue;
		if (volume->closed) {
			/* One that is still being created holds nothing. */
			if (layout_find_container(&server->layout, volume->container->name))
				batch->err =
					command_fail(command, -EBUSY,
						     "container \"%s\" is being changed; try again",
						     volume->container->name);
			continue;
		}
		batch->running++;
		lane->internal = (struct internal_request){
			.volume = volume, .done = lane_ended, .flags = flags};
		internal_request_submit(&lane++->internal, type, 0,
					type == REQUEST_FLUSH ? 0
							      : volume->container->map.size_bytes);
	}
	batch_put(batch);
	return 0;
}

int verb_flush(struct admin_command *command)
{
	return request_all(command, REQUEST_FLUSH, 0, "Flushed");
}

int verb_drop(struct admin_command *command)
{
	return request_all(command, REQUEST_DROP, command->ram ? 0 : REQUEST_DROP_TIER,
			   "Dropped the clean blocks of");
}

/* A policy may prefer what it has, so the answer must not promise more than is there. */
static void describe_prewarm(const struct batch *batch, const struct container *container)
{
	uint64_t kept_bytes = container->cached_blocks << container->cache->block_shift;
	struct error *message = &batch->command->message;

	if (batch->end_bytes < container->map.size_bytes)
		error_format(message,
			     "Read in the first %s of container \"%s\", which is all that fits.",
			     format_size(batch->end_bytes).text, container->name);
	else
		error_format(message, "Read in container \"%s\" (%s).", container->name,
			     format_size(batch->end_bytes).text);
	if (kept_bytes < align_down(batch->end_bytes, container->cache->config.block_bytes)) {
		struct error so_far = *message;

		error_format(message, "%s The policy kept %s of it.", so_far.message,
			     format_size(kept_bytes).text);
	}
}

static void prewarm_next(struct internal_request *internal, int err)
{
	struct batch *batch = container_of(internal, struct lane, internal)->batch;
	struct admin_command *command = batch->command;
	uint64_t offset = batch->next_bytes;
	uint64_t length = min_u64(batch->end_bytes - offset, PREWARM_STEP_BYTES);

	if (length && !batch->err && (internal->volume->closed || command->server->admin->stopping))
		batch->err = command_fail(command, -ECANCELED,
					  "the prewarm of container \"%s\" was cut short, since %s",
					  command->name,
					  internal->volume->closed ? "it is being changed"
								   : "the server is stopping");
	if (!length && !batch->err)
		describe_prewarm(batch, internal->volume->container);
	if (err || batch->err || !length) {
		lane_ended(internal, err);
		return;
	}
	batch->next_bytes += length;
	internal_request_submit(internal, REQUEST_PREFETCH, offset, length);
}

int verb_prewarm(struct admin_command *command)
{
	struct volume *volume = command_volume(command, command->name);

	if (!volume)
		return -ENOENT;

	const struct container *container = volume->container;
	uint64_t limit_bytes = container->settings.cache_limit_bytes;
	uint64_t room_bytes = min_u64(container->cache->config.size_bytes,
				      limit_bytes ? limit_bytes : UINT64_MAX);

	if (!cache_modes[container->settings.mode].admits_reads)
		return command_fail(command, -ENOTSUP,
				    "container \"%s\" is in %s mode, so nothing is cached",
				    command->name, cache_modes[container->settings.mode].name);

	struct batch *batch = batch_create(command, PREWARM_LANES);

	if (!batch)
		return command_fail(command, -ENOMEM, "out of memory");
	batch->end_bytes = min_u64(container->map.size_bytes, room_bytes);
	for (struct lane *lane = batch->lanes; lane < batch->lanes + PREWARM_LANES; lane++) {
		batch->running++;
		lane->internal = (struct internal_request){.volume = volume, .done = prewarm_next};
		prewarm_next(&lane->internal, 0);
	}
	batch_put(batch);
	return 0;
}
