/* A wipe zeroes the two ends, where signatures begin, whether or not it has found one. */
#include "daemon/admin/old_copy.h"

#include <string.h>

#include "daemon/admin/internal.h"

static const char *backend_of(const struct old_copy *copy)
{
	return copy->map.extents->device->config.name;
}

static void wiped(struct map_io *sync, int err)
{
	struct old_copy *copy = container_of(sync, struct old_copy, sync);

	if (err)
		error_format(
			copy->outcome,
			"The old copy on backend \"%s\" could not be wiped (%s), and may still "
			"show its signatures.",
			backend_of(copy), strerror(-err));
	else
		error_format(copy->outcome, "Wiped the old copy on backend \"%s\".",
			     backend_of(copy));
	buffer_put(copy->zeroing.buffer);
	loop_defer(&copy->server->loop, copy->done);
}

static void end_zeroed(struct zeroing *zeroing, int err)
{
	struct old_copy *copy = container_of(zeroing, struct old_copy, zeroing);
	uint64_t size_bytes = copy->map.size_bytes;

	if (err) {
		wiped(&copy->sync, err);
	} else if (zeroing->end_bytes < size_bytes) {
		zeroing->offset_bytes = max_u64(zeroing->end_bytes, size_bytes - PROBE_TAIL_BYTES);
		zeroing->end_bytes = size_bytes;
		zeroing_start(zeroing);
	} else {
		copy->sync = (struct map_io){.io = {.op = IO_SYNC, .origin = zeroing->origin},
					     .done = wiped};
		map_submit(&copy->map, &copy->sync);
	}
}

static void wipe(struct old_copy *copy)
{
	copy->zeroing = (struct zeroing){
		.map = &copy->map,
		.origin.purpose = IO_FOR_ZEROING,
		.end_bytes = min_u64(PROBE_HEAD_BYTES, copy->map.size_bytes),
		.buffer = buffer_allocate(ZEROING_BUFFER_BYTES),
		.done = end_zeroed,
	};
	if (copy->zeroing.buffer)
		zeroing_start(&copy->zeroing);
	else
		wiped(&copy->sync, -ENOBUFS);
}

static void probed(struct task *task)
{
	struct old_copy *copy = container_of(task, struct old_copy, probed);

	if (*copy->probe.signature.text)
		error_format(
			copy->outcome,
			"The old copy on backend \"%s\" still %s, and its signature could get it "
			"mounted by mistake; move --wipe erases that, as does wipefs once the "
			"backend is removed.",
			backend_of(copy), copy->probe.signature.text);
	probe_clear(&copy->probe);
	loop_defer(&copy->server->loop, copy->done);
}

void old_copy_examine(struct old_copy *copy)
{
	copy->probed.run = probed;
	if (copy->wipes)
		wipe(copy);
	else
		probe_map(&copy->probe, copy->server, &copy->map, &copy->probed);
}
