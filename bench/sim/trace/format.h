/* What the reader and the parsers of the formats share. A new format is a parser and a row. */
#pragma once

#include "bench/sim/trace/fields.h"
#include "bench/sim/trace/lines.h"
#include "bench/sim/trace/names.h"

#define SECTOR_BYTES 512

/* A request as the line states it, before the limits are checked. */
struct trace_record {
	bool write;
	uint64_t container;
	uint64_t offset;
	uint64_t length;
	uint64_t offset_unit_bytes;
	uint64_t length_unit_bytes;
};

enum trace_column {
	COLUMN_OP,
	COLUMN_CONTAINER,
	COLUMN_OFFSET,
	COLUMN_LENGTH,
	COLUMN_TIME, /* This one and the next are optional. */
	COLUMN_HOST,
	COLUMN_KINDS,
};

/* How a table's columns are arranged. */
struct trace_layout {
	uint16_t places[COLUMN_KINDS]; /* From 1; 0 for a column that is absent. */
	size_t least_fields, most_fields;
	size_t header_fields; /* 0 without a header. */
	size_t name_place;    /* Of a column before the op that may hold blanks, or 0. */
};

struct trace {
	struct source source;
	const struct trace_format *wanted; /* NULL: any. */
	const struct trace_format *format; /* NULL until a line has been recognised. */
	struct lines lines;
	struct fields fields;
	struct names names;
	bool may_be_archive;
	struct tar *archive; /* What does the reading, if the file turns out to be one. */

	/* What the parser has learnt so far. */
	char separator;
	const struct rows_dialect *dialect;
	struct trace_layout layout;
	bool fio_has_times;
	size_t blkparse_rank;
};

enum trace_start {
	START_NONE,
	START_HEADER,
	START_RECORD,
	START_CANDIDATE, /* A record, unless the lines around it show another format. */
};

/* Parsers never see blank lines or comments. */
struct trace_parser {
	/* Whether a trace of this format can begin with `line`, which is then parsed first. */
	enum trace_start (*recognise)(struct trace *trace, const char *line);
	/* Returns 1 with a record, 0 for a line that holds no request, or a negative errno. */
	int (*parse)(struct trace *trace, const char *line, struct trace_record *record,
		     struct error *error);
};

extern const struct trace_format trace_format_csv, trace_format_msr, trace_format_spc,
	trace_format_alibaba, trace_format_fiu, trace_format_tencent, trace_format_disksim,
	trace_format_lis, trace_format_blocks, trace_format_blkparse, trace_format_fio;

/* If `line` looks like a failed attempt at the native header or its rows, say why and fail. */
int trace_csv_diagnose(struct trace *trace, const char *line, struct error *error);

/* The container called `name`. A new one takes the first free number from `preferred` on. */
int trace_name_container(struct trace *trace, const char *name, uint64_t preferred,
			 uint64_t *container, struct error *error);

/* The next line that is no comment and holds more than separators. Returns as lines_next(). */
int trace_next_line(struct lines *lines, char **line, struct error *error);

/*
 * Pass over any title to the first line of the trace, and set its format. Returns as lines_next().
 * After a failure the format is still NULL only if the text does not look like a trace at all.
 */
int trace_find_start(struct trace *trace, char **line, struct error *error);

/* A reader of text from `stream`, which it closes. NULL, with the stream closed, without memory. */
struct trace *trace_create(struct stream *stream, const char *name,
			   const struct trace_format *wanted);
