/* The rig stands in for util/worker.c: jobs run on the loop's thread, so that a seed times them. */
#pragma once

#include "util/worker.h"

/* A job waits for up to this long before its work, and again before its `done`. */
extern uint64_t longest_job_ns;
