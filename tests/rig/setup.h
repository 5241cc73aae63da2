/* The plain rig that scripted tests start from: one container on the first disk. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>

#include "tests/rig/rig.h"

#include <cmocka.h>

#define BLOCK (4 * KIB)
#define CACHE_BLOCKS 64

struct lun *lun_create(enum cache_mode mode);
/* Another container, on the whole of a disk. */
struct lun *lun_add(struct rig *rig, int disk, enum cache_mode mode);

static inline struct disk *disk_of(const struct lun *lun)
{
	return disk_behind(lun->container->map.extents[0].device);
}

static inline struct ticket *start(struct lun *lun, enum request_type type, uint64_t block)
{
	return rig_submit(lun, type, block * BLOCK, BLOCK, 0);
}

static inline int flush(struct lun *lun)
{
	return rig_do(lun, REQUEST_FLUSH, 0, 0, 0);
}

/* One block at a time, each of which must succeed. */
void each_block(struct lun *lun, enum request_type type, uint64_t first, uint64_t count);
