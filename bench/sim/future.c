/* Each access, as it arrives, becomes the next use of the previous one to its block. */
#include "bench/sim/future.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

void future_destroy(struct future *future)
{
	numbering_destroy(&future->blocks);
	free(future->latest_uses);
	free(future->next_uses);
	free(future->requests);
}

/* Make room for one more after `count` items, by doubling. NULL, with all freed, without memory. */
static void *extend(void *items, uint32_t count, size_t item_bytes)
{
	if (count & (count - 1))
		return items;

	void *extended = reallocarray(items, count ? 2 * (size_t)count : 1, item_bytes);

	if (!extended)
		free(items);
	return extended;
}

static bool add_access(struct future *future, block_key key)
{
	uint32_t number = future->access_count++, known = future->blocks.directory.count;
	slot_id block = numbering_of(&future->blocks, key);

	future->next_uses = extend(future->next_uses, number, sizeof(uint32_t));
	if (block == known)
		future->latest_uses = extend(future->latest_uses, known, sizeof(uint32_t));
	if (block == SLOT_NONE || !future->next_uses || !future->latest_uses)
		return false;
	if (block != known)
		future->next_uses[future->latest_uses[block]] = number;
	future->latest_uses[block] = number;
	future->next_uses[number] = FUTURE_NEVER;
	return true;
}

static bool add_request(struct future *future, const struct trace_request *request, uint64_t first,
			uint32_t count)
{
	future->requests = extend(future->requests, future->request_count, sizeof(*request));
	if (!future->requests)
		return false;
	future->requests[future->request_count++] = *request;
	for (uint32_t index = 0; index < count; index++)
		if (!add_access(future, key_make(request->container, first + index)))
			return false;
	return true;
}

int future_add(struct future *future, const struct trace_request *request, uint32_t block_bytes,
	       struct error *error)
{
	uint64_t first = trace_first_block(request, block_bytes);
	uint32_t count = trace_block_count(request, block_bytes);

	if (FUTURE_MAX_ACCESSES - future->access_count < count ||
	    future->request_count == FUTURE_MAX_ACCESSES)
		return error_set(error, -EINVAL,
				 "belady keeps the whole trace in memory, and this one is past its "
				 "limit of %u accesses",
				 FUTURE_MAX_ACCESSES);
	if (!add_request(future, request, first, count))
		return error_set(
			error, -ENOMEM,
			"belady keeps the whole trace in memory, which ran out after %" PRIu32
			" accesses",
			future->access_count);
	return 0;
}
