/*
 * Read-modify-write. A dirty block is always whole, so before a write to part of an uncached block
 * is deferred, the rest of that block is read from the device.
 */
#pragma once

#include "daemon/cache/request.h"

bool write_needs_rmw(const struct request *request);

/* False if nothing is left to read. If true, rmw_finished() in defer.c follows. */
bool rmw_start(struct request *request);
void rmw_finished(struct request *request, int err);
