/* The missing bytes are read into the write's own buffer, on either side of the payload. */
#include "daemon/cache/writeback/rmw.h"

#include <string.h>

#include "daemon/cache/path.h"
#include "daemon/cache/staging.h"

static uint64_t head_bytes(const struct request *request)
{
	return request->offset_bytes - block_offset(request->container, request->first_block);
}

static uint64_t span_bytes(const struct request *request)
{
	return blocks_bytes(request->container, request->first_block, request->end_block);
}

static uint64_t tail_bytes(const struct request *request)
{
	return span_bytes(request) - head_bytes(request) - request->length_bytes;
}

static bool lacks_head(const struct request *request)
{
	return head_bytes(request) &&
	       slot_find(request->container, request->first_block) == SLOT_NONE;
}

static bool lacks_tail(const struct request *request)
{
	return tail_bytes(request) &&
	       slot_find(request->container, request->end_block - 1) == SLOT_NONE;
}

bool write_needs_rmw(const struct request *request)
{
	return lacks_head(request) || lacks_tail(request);
}

static void edges_read(struct transfer *transfer, int err)
{
	struct request *request = container_of(transfer, struct request, transfer);
	struct buffer *read = transfer->map_io.io.buffer;
	uint64_t tail_at = span_bytes(request) - tail_bytes(request);

	if (read != request->buffer && !err) {
		memcpy(request->buffer->data, read->data, head_bytes(request));
		memcpy(request->buffer->data + tail_at, read->data + tail_at, tail_bytes(request));
	}
	if (read != request->buffer)
		buffer_put(read);
	rmw_finished(request, err);
}

static void read_into(struct request *request, struct buffer *buffer, uint64_t skip_bytes,
		      uint64_t bytes)
{
	struct io io = {
		.op = IO_READ,
		.origin = request_origin(request),
		.offset_bytes = block_offset(request->container, request->first_block) + skip_bytes,
		.length_bytes = bytes,
		.data = buffer->data + skip_bytes,
		.buffer = buffer,
	};

	transfer_start(&request->transfer, request->container, io, edges_read);
}

bool rmw_start(struct request *request)
{
	bool head = !request->deferred.head_filled && lacks_head(request);
	bool tail = !request->deferred.tail_filled && lacks_tail(request);
	struct buffer *both = NULL;

	/* With no block between them one read does, but it must not land on the payload. */
	if (head && tail && request->end_block - request->first_block <= 2)
		both = staging_spare(request->container, request->offset_bytes,
				     span_bytes(request));
	if (both) {
		request->deferred.head_filled = request->deferred.tail_filled = true;
		read_into(request, both, 0, span_bytes(request));
	} else if (head) {
		request->deferred.head_filled = true;
		read_into(request, request->buffer, 0, head_bytes(request));
	} else if (tail) {
		request->deferred.tail_filled = true;
		read_into(request, request->buffer, span_bytes(request) - tail_bytes(request),
			  tail_bytes(request));
	}
	return head || tail;
}
