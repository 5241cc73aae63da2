/* A trace being written, compressed if its name ends in .zst or .gz. "-" is standard output. */
#pragma once

#include <stdio.h>

#include "util/error.h"

#define TRACE_HEADER "op,container,offset,length,time\n"

/*
 * Replaces only an earlier trace: see overwrite_open(). The stream is for the caller to fclose(),
 * whose result tells whether all was written.
 */
int output_open(const char *path, FILE **stream, struct error *error);
