/* What the server asks of the machine, and of the process that it runs in. */
#pragma once

#include "util/base.h"

/* The machine's RAM, or its cgroup's limit if that is less. */
uint64_t machine_memory_bytes(void);

/* Whether address space that is never touched costs nothing. */
bool machine_overcommits(void);

/* Take what a block server needs, as far as it is allowed. Call before any thread is made. */
void machine_claim(void);

/* Whether the kernel granted PR_SET_IO_FLUSHER. */
bool machine_is_io_flusher(void);

/* Undo machine_claim() in a child process, between fork() and exec(). */
void machine_unclaim(void);
