/*
 * A seek takes settle + stroke * sqrt(distance / size), after Ruemmler and Wilkes, "An introduction
 * to disk drive modeling" (1994). The figures are those of a 7200 rpm disk and a SATA SSD.
 *
 * A disk serves one command at a time, the nearest first, and reads ahead into its cache. An SSD's
 * commands wait side by side, but transfer one after another.
 */
#include "blkmap/emulation.h"

#include <math.h>
#include <strings.h>

#define TRACK_BYTES MIB
#define READ_AHEAD_BYTES (256 * KIB)
#define STARVED_NS (400 * NS_PER_MS)  /* A command that has waited this long goes next. */
#define MEAN_ROOT_DISTANCE (8.0 / 15) /* Between two uniform points of [0, 1]. */

static const struct emulation emulations[] = {
	{
		.name = "hdd",
		.depth = 32,
		.fixed_ns = 50 * NS_PER_US,
		.settle_ns = 600 * NS_PER_US,
		.stroke_ns = 6 * NS_PER_MS,
		.rotation_ns = 4170 * NS_PER_US,
		.bytes_per_s = 180 * MIB,
		.sync_ns = 8330 * NS_PER_US,
	},
	{
		.name = "ssd",
		.depth = 32,
		.fixed_ns = 90 * NS_PER_US,
		.bytes_per_s = 520 * MIB,
		.sync_ns = NS_PER_MS,
	},
};

const struct emulation *emulation_find(const char *name)
{
	for (size_t i = 0; i < ARRAY_SIZE(emulations); i++)
		if (!strcasecmp(name, emulations[i].name))
			return &emulations[i];
	return NULL;
}

static uint64_t seek_ns(const struct emulation *emulation, double root_distance)
{
	return emulation->settle_ns + (uint64_t)((double)emulation->stroke_ns * root_distance) +
	       emulation->rotation_ns;
}

static uint64_t transfer_ns(const struct emulation *emulation, uint64_t bytes)
{
	return bytes * NS_PER_S / emulation->bytes_per_s;
}

uint64_t emulation_typical_ns(const struct emulation *emulation)
{
	return emulation->fixed_ns + seek_ns(emulation, MEAN_ROOT_DISTANCE);
}

static bool is_disk(const struct emulator *emulator)
{
	return emulator->emulation->rotation_ns;
}

static bool is_cached(const struct emulator *emulator, const struct io *io)
{
	for (unsigned i = 0; io->op == IO_READ && i < EMULATOR_SEGMENTS; i++)
		if (io->offset_bytes >= emulator->segments[i].start_bytes &&
		    io->offset_bytes + io->length_bytes <= emulator->segments[i].end_bytes)
			return true;
	return false;
}

static bool moves_head(const struct emulator *emulator, const struct io *io)
{
	return is_disk(emulator) && io_is_transfer(io->op) && !is_cached(emulator, io);
}

static uint64_t positioning_ns(const struct emulator *emulator, const struct io *io)
{
	if (!moves_head(emulator, io))
		return 0;

	uint64_t head_bytes = emulator->head_bytes;
	bool ahead = io->offset_bytes >= head_bytes;
	uint64_t distance = ahead ? io->offset_bytes - head_bytes : head_bytes - io->offset_bytes;
	uint64_t ns =
		seek_ns(emulator->emulation, sqrt((double)distance / (double)emulator->size_bytes));

	/* What lies just ahead on the track passes under the head without a seek. */
	return ahead && distance < TRACK_BYTES
		       ? min_u64(ns, transfer_ns(emulator->emulation, distance))
		       : ns;
}

/* A stream stays in its segment, and while that is the newest the head follows the stream. */
static void note_transfer(struct emulator *emulator, const struct io *io)
{
	struct segment *newest = &emulator->segments[emulator->newest_segment % EMULATOR_SEGMENTS];
	uint64_t end_bytes = io->offset_bytes + io->length_bytes;
	bool continues = io->op == IO_READ && io->offset_bytes == emulator->head_bytes &&
			 newest->end_bytes == emulator->head_bytes + READ_AHEAD_BYTES;

	if (!continues && !moves_head(emulator, io))
		return;
	emulator->head_bytes = end_bytes;
	if (io->op != IO_READ)
		return;
	if (!continues)
		newest = &emulator->segments[++emulator->newest_segment % EMULATOR_SEGMENTS];
	*newest = (struct segment){io->offset_bytes, end_bytes + READ_AHEAD_BYTES};
}

static struct emulated_command *next_command(const struct emulator *emulator, uint64_t now_ns)
{
	struct emulated_command *best =
		list_first(&emulator->waiting, struct emulated_command, link);
	uint64_t best_ns = UINT64_MAX;

	if (now_ns - best->arrived_ns >= STARVED_NS)
		return best;
	list_for_each (command, &emulator->waiting, struct emulated_command, link) {
		uint64_t ns = positioning_ns(emulator, command->io);

		if (ns < best_ns) {
			best = command;
			best_ns = ns;
		}
	}
	return best;
}

/* It begins when the last one was due to end, so that a late timer costs the device no time. */
static void serve_next(struct emulator *emulator, struct loop *loop)
{
	const struct emulation *emulation = emulator->emulation;
	uint64_t now_ns = loop_clock_ns(loop);
	struct emulated_command *command = next_command(emulator, now_ns);
	const struct io *io = command->io;
	uint64_t end_ns = max_u64(emulator->busy_until_ns, command->arrived_ns);

	list_remove(&command->link);
	if (io_is_transfer(io->op))
		end_ns += positioning_ns(emulator, io) + transfer_ns(emulation, io->length_bytes);
	else if (io->op == IO_SYNC)
		end_ns += emulation->sync_ns;
	note_transfer(emulator, io);
	emulator->busy = is_disk(emulator);
	emulator->busy_until_ns = end_ns + (emulator->busy ? emulation->fixed_ns : 0);
	end_ns += emulation->fixed_ns;
	loop_arm(loop, &command->served, end_ns - min_u64(now_ns, end_ns));
}

static void served(struct timer *timer)
{
	struct emulated_command *command = container_of(timer, struct emulated_command, served);
	struct emulator *emulator = command->emulator;

	emulator->busy = false;
	if (!list_empty(&emulator->waiting))
		serve_next(emulator, command->loop);
	loop_defer(command->loop, command->done);
}

void emulator_submit(struct emulator *emulator, struct loop *loop, struct emulated_command *command)
{
	command->emulator = emulator;
	command->loop = loop;
	command->arrived_ns = loop_clock_ns(loop);
	command->served.fire = served;
	list_append(&emulator->waiting, &command->link);
	if (!emulator->busy)
		serve_next(emulator, loop);
}

void emulator_init(struct emulator *emulator, const struct emulation *emulation,
		   uint64_t size_bytes)
{
	*emulator = (struct emulator){.emulation = emulation, .size_bytes = size_bytes};
	list_init(&emulator->waiting);
}
