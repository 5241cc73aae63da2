/*
 * A hit is sent straight from its slots. Before one of them changes or is evicted, the read is
 * evacuated: its data is copied to the request's own buffer. So nothing waits for a client.
 */
#pragma once

#include "daemon/cache/request.h"

/* Every block of the request is cached. */
void zero_copy_begin(struct request *request, slot_id first_slot);
void zero_copy_end(struct request *request);

void zero_copy_evacuate(struct container *container, uint64_t block);
void zero_copy_evacuate_all(struct container *container);
