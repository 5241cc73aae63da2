/*
 * Reads the one trace in a tar archive, in one pass. Members that are no traces are passed over.
 * A second trace is an error, which can only show once the first has been read.
 */
#pragma once

#include "bench/sim/trace/format.h"

struct tar;

bool tar_has_magic(const char *head, size_t size);

/* `file` has buffered the archive's first bytes, and lends its stream, name and wanted format. */
int tar_open(struct trace *file, struct tar **opened, struct error *error);
void tar_close(struct tar *tar);

/* As a source's `next`. */
int tar_next(struct tar *tar, struct trace_request *request, struct error *error);
