/*
 * Reads the formats that are tables. A header says where the columns are; without one they lie as
 * the format's publisher put them. Any of the usual separators will do.
 */
#pragma once

#include "bench/sim/trace/format.h"

#define REQUIRED_COLUMNS COLUMN_TIME

/* How a row's disk becomes a container. */
enum rows_disks {
	DISKS_BY_NUMBER,    /* It keeps its number, unless another host's disk has taken that. */
	DISKS_BY_FIRST_USE, /* For numbers that are only names. */
	DISKS_SHARING,	    /* The same, for more disks than there are containers. */
};

struct rows_dialect {
	const char *names[COLUMN_KINDS]; /* What a header calls the columns. */
	struct trace_layout layout;	 /* Where they lie without one. */
	bool offset_in_sectors, length_in_sectors;
	/* NULL if every row is a read. */
	int (*direction)(const char *text, bool *write, struct error *error);
	enum rows_disks disks;
};

/* A line read as a header. */
struct rows_header {
	struct trace_layout layout;
	char separator;
	size_t required_found;
	const char *repeated; /* A name that occurs twice. */
};

/* With the separator that reveals the most columns. */
struct rows_header rows_read_header(struct fields *fields, const char *line,
				    const struct rows_dialect *dialect);

/* If `line` is a header of the dialect, read the rows below it accordingly. */
bool rows_adopt_header(struct trace *trace, const char *line, const struct rows_dialect *dialect);

/* If `line` has the fields, the op and the disk of a row, read it and those below it as rows. */
bool rows_adopt(struct trace *trace, const char *line, const struct rows_dialect *dialect);

/* The same, but only if nothing at all is wrong with the row. */
bool rows_adopt_sound(struct trace *trace, const char *line, const struct rows_dialect *dialect);

/* Of the latest row; "" if it has none. */
const char *rows_cell(const struct trace *trace, enum trace_column column);

/* The `parse` of every table's parser. */
int rows_parse(struct trace *trace, const char *line, struct trace_record *record,
	       struct error *error);
