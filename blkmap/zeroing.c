/* What the device reports as zero is skipped. The rest holds data, so it is allocated already. */
#include "blkmap/zeroing.h"

static struct allocation *table_of(const struct zeroing *zeroing)
{
	return (struct allocation *)zeroing->buffer->data;
}

static void submit(struct zeroing *zeroing, struct io io, void (*done)(struct map_io *io, int err))
{
	zeroing->io.io = io;
	zeroing->io.io.origin = zeroing->origin;
	zeroing->io.done = done;
	map_submit(zeroing->map, &zeroing->io);
}

static void zero_next_run(struct map_io *io, int err)
{
	struct zeroing *zeroing = container_of(io, struct zeroing, io);
	const struct allocation *table = table_of(zeroing);

	while (!err && zeroing->next_run < table->count) {
		const struct allocation_run *run = &table->runs[zeroing->next_run++];
		struct io zero = {.op = IO_ZERO,
				  .flags = table->guessed ? 0 : IO_NO_HOLE,
				  .offset_bytes = zeroing->offset_bytes,
				  .length_bytes = run->length_bytes};

		zeroing->offset_bytes += run->length_bytes;
		if (!(run->flags & ALLOCATION_ZERO)) {
			submit(zeroing, zero, zero_next_run);
			return;
		}
	}
	if (err || zeroing->offset_bytes == zeroing->end_bytes)
		zeroing->done(zeroing, err);
	else
		zeroing_start(zeroing);
}

/* A device that answers, but cannot say, may hold data anywhere. */
static void status_known(struct map_io *io, int err)
{
	struct zeroing *zeroing = container_of(io, struct zeroing, io);

	if (err && err != -ETIMEDOUT) {
		table_of(zeroing)->count = 0;
		table_of(zeroing)->guessed = true;
		allocation_add(table_of(zeroing), io->io.length_bytes, 0);
		err = 0;
	}
	zero_next_run(io, err);
}

void zeroing_start(struct zeroing *zeroing)
{
	struct io status = {.op = IO_STATUS,
			    .offset_bytes = zeroing->offset_bytes,
			    .length_bytes = zeroing->end_bytes - zeroing->offset_bytes,
			    .allocation = table_of(zeroing),
			    .buffer = zeroing->buffer};

	status.allocation->count = zeroing->next_run = 0;
	status.allocation->guessed = false;
	submit(zeroing, status, status_known);
}
