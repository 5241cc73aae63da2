/* A page cache in front of the cache under test: an LRU that reads nothing ahead. */
#pragma once

#include "bench/sim/trace/source.h"
#include "policy/policy.h"

#define PAGE_BYTES 4096

/* NULL if memory is short. policy_destroy() ends it. */
struct policy *page_cache_create(uint32_t pages);

/* A write goes on as it is. A read becomes the span of its misses, which may have a length of 0. */
void page_cache_filter(struct policy *cache, struct trace_request *request);
