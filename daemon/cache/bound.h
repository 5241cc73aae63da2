/*
 * A bound on the cache's own work, with a second value for `make check-cramped`. The test rig's
 * disks are so small that it would never reach the real one.
 */
#pragma once

#ifdef CRAMPED
#define BOUND(real, cramped) (cramped)
#else
#define BOUND(real, cramped) (real)
#endif
