/*
 * Reads block traces, one request at a time and in constant memory. The format, the compression,
 * a tar archive and the text encoding are recognised from the content, so a pipe does as well as a
 * file.
 */
#pragma once

#include "bench/sim/trace/source.h"

#define TRACE_VERSION 1 /* The newest N of a "# ancr-trace N" line that is understood. */
#define TRACE_MAX_LINE_BYTES 4096
#define TRACE_MAX_TITLE_LINES 100

struct trace_parser;

struct trace_format {
	const char *name;
	const char *summary;
	const struct trace_parser *parser;
};

/* Every format, ending in NULL. */
extern const struct trace_format *const trace_formats[];

/* By name in any letter case, or NULL. */
const struct trace_format *trace_format_find(const char *name);

/*
 * Open the file at `path`, which must outlive the source; "-" is standard input. A NULL `format`
 * is detected. Returns 0 or a negative errno.
 *
 * The messages of the source begin "PATH: line N:", and -EINVAL means that the trace is malformed,
 * truncated or past a limit. After a failure the source may only be closed.
 */
int trace_open(const char *path, const struct trace_format *format, struct source **source,
	       struct error *error);
