/*
 * Write-back: tracks a container's dirty blocks and writes them to its devices. The policy knows
 * only that they are held, and so cannot be evicted.
 *
 * The cleaner works in sweeps, like an elevator. A sweep takes every block that is dirty when it
 * begins and writes them in offset order, adjacent ones in one batch; blocks dirtied meanwhile wait
 * for the next. So a flush waits for two sweeps at most, however fast clients write. What fails is
 * retried in smaller pieces, in further passes, and then waits for the next sweep too.
 */
#pragma once

#include "daemon/cache/request.h"

/* The longest that a pass goes on with a device that fails every write. */
#define CLEANER_RETRY_LIMIT_NS (60 * NS_PER_S)

struct cleaner *cleaner_create(struct container *container);
void cleaner_destroy(struct cleaner *cleaner);

/* The block has been changed in its slot. */
void cleaner_mark_dirty(struct container *container, slot_id slot, uint64_t block);

/*
 * These two need a lock that keeps the cleaner off the blocks concerned. The first makes a dirty
 * block clean without writing it. The second gives the first at or after `from`, or BLOCK_NONE.
 */
void cleaner_forget(struct container *container, slot_id slot);
uint64_t cleaner_next_dirty(const struct container *container, uint64_t from);

/* Write what is dirty now, or as much of it as can be, and then go on with request_sync(). */
void cleaner_flush(struct request *request);

/* Check again whether there is work: a limit or a mode has changed. */
void cleaner_wake(struct container *container);
void cleaners_wake(struct cache *cache);

bool cleaner_is_failing(const struct container *container);
