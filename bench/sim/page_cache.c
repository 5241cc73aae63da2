/* Written pages are cached too, and written through. */
#include "bench/sim/page_cache.h"

#include "bench/sim/replay.h"

struct policy *page_cache_create(uint32_t pages)
{
	return policy_create(&(struct policy_config){
		.type = policy_type_find("lru"),
		.capacity_blocks = pages,
		.block_bytes = PAGE_BYTES,
	});
}

void page_cache_filter(struct policy *cache, struct trace_request *request)
{
	uint64_t first = trace_first_block(request, PAGE_BYTES);
	uint32_t pages = trace_block_count(request, PAGE_BYTES);
	struct block_span missed = {0};

	for (uint32_t index = 0; index < pages; index++) {
		struct access access = replay_access(request, first + index, index, pages, NULL);
		slot_id slot = policy_find(cache, access.key);

		if (slot != SLOT_NONE) {
			policy_hit(cache, slot, &access);
		} else {
			policy_admit(cache, &access);
			span_add(&missed, first + index);
		}
	}
	if (request->write)
		return;
	request->offset_bytes = missed.first_block * PAGE_BYTES;
	request->length_bytes = (uint32_t)((missed.end_block - missed.first_block) * PAGE_BYTES);
}
