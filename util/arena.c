/* Anonymous mappings, trimmed to start on a huge page. */
#include "util/arena.h"

#include <errno.h>
#include <sys/mman.h>
#include <unistd.h>

#define HUGE_PAGE_BYTES (2 * MIB)

#ifndef MADV_DONTNEED_LOCKED /* Before glibc 2.36. */
#define MADV_DONTNEED_LOCKED 24
#endif

int arena_reserve(struct arena *arena, uint64_t size_bytes)
{
	if (size_bytes > SIZE_MAX / 2)
		return -ENOMEM;

	size_t kept = (size_t)align_up(max_u64(size_bytes, 1), (uint64_t)getpagesize());
	uint8_t *mapped = mmap(NULL, kept + HUGE_PAGE_BYTES, PROT_READ | PROT_WRITE,
			       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	if (mapped == MAP_FAILED)
		return -ENOMEM;

	size_t lead = align_up((uintptr_t)mapped, HUGE_PAGE_BYTES) - (uintptr_t)mapped;

	*arena = (struct arena){.base = mapped + lead, .size_bytes = kept};
	if (lead)
		munmap(mapped, lead);
	munmap(arena->base + kept, HUGE_PAGE_BYTES - lead);
	/* Both are advice. Users' data has no place in a core dump. */
	madvise(arena->base, kept, MADV_HUGEPAGE);
	madvise(arena->base, kept, MADV_DONTDUMP);
	return 0;
}

void arena_discard(struct arena *arena, size_t offset_bytes, size_t end_bytes)
{
	size_t start = align_up(offset_bytes, (uint64_t)getpagesize());
	size_t end = align_down(min_u64(end_bytes, arena->size_bytes), (uint64_t)getpagesize());

	if (start >= end)
		return;
	/* Locked pages refuse the ordinary advice; kernels before 5.18 lack the other. */
	if (madvise(arena->base + start, end - start, MADV_DONTNEED) &&
	    madvise(arena->base + start, end - start, MADV_DONTNEED_LOCKED)) {
		munlock(arena->base + start, end - start);
		madvise(arena->base + start, end - start, MADV_DONTNEED);
	}
}

void arena_release(struct arena *arena)
{
	if (arena->base)
		munmap(arena->base, arena->size_bytes);
	*arena = (struct arena){0};
}
