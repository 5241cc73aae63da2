/* The rig stands in for util/log.c: thousands of injected faults are counted, not printed. */
#pragma once

#include "util/base.h"

extern unsigned logged_errors;

/* To follow one schedule: print the server's log, and what the rig traces. */
extern bool tracing;

void trace(const char *format, ...) PRINTF_LIKE(1, 2);
