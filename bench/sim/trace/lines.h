/* Cuts a stream into lines of bounded length, whichever system saved it. */
#pragma once

#include "bench/sim/trace/stream.h"
#include "bench/sim/trace/trace.h"

enum lines_encoding {
	LINES_UNDECIDED,
	LINES_BYTES,
	LINES_UTF16_LE,
	LINES_UTF16_BE,
};

/* Starts zeroed, but for the stream. */
struct lines {
	struct stream *stream;
	uint64_t number; /* Of the latest line, from 1. */
	bool unfinished; /* The file ended within that line. */
	char text[TRACE_MAX_LINE_BYTES + 1];

	enum lines_encoding encoding;
	bool after_cr;
	size_t start, end; /* What is left of `buffer`. */
	char buffer[64 * KIB];
};

/*
 * Point `line` at the next one, without its ending, its byte-order mark and trailing spaces.
 * Returns 1, 0 at the end, or a negative errno.
 */
int lines_next(struct lines *lines, char **line, struct error *error);

/* Put the first bytes into `buffer`, for a look before any line is taken. */
int lines_begin(struct lines *lines, struct error *error);

/* A copy for looking ahead. It ends with what has been read so far, perhaps within a line. */
struct lines lines_buffered(const struct lines *lines);
