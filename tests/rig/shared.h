/* Zeroed memory that outlives the crash of a forked server: the disks, and what the oracle knows.
 */
#pragma once

#include <sys/mman.h>

#include "util/base.h"

static inline void *shared_alloc(size_t size_bytes)
{
	void *memory = mmap(NULL, size_bytes, PROT_READ | PROT_WRITE,
			    MAP_SHARED | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	assert(memory != MAP_FAILED);
	return memory;
}

static inline void shared_free(void *memory, size_t size_bytes)
{
	munmap(memory, size_bytes);
}
