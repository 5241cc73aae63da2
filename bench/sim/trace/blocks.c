/* The simplest format: each line holds the number of a 4 KiB block, which is read. */
#include <string.h>

#include "bench/sim/trace/format.h"

/* A spreadsheet may have added quotes and empty cells. */
static const char *only_field(struct fields *fields, const char *line)
{
	const char *separator = strpbrk(line, ",;|") ?: " ";

	return !fields_split(fields, line, *separator) && fields->count == 1 ? fields->items[0]
									     : line;
}

static int parse_block(struct trace *trace, const char *line, struct trace_record *record,
		       struct error *error)
{
	record->offset_unit_bytes = TRACE_BLOCK_BYTES;
	record->length = TRACE_BLOCK_BYTES;
	return field_number(only_field(&trace->fields, line), "block", &record->offset, error) ?: 1;
}

static enum trace_start recognise_block(struct trace *trace, const char *line)
{
	struct trace_record record;
	struct error ignored;

	return parse_block(trace, line, &record, &ignored) > 0 ? START_RECORD : START_NONE;
}

const struct trace_format trace_format_blocks = {
	.name = "blocks",
	.summary = "one block number on each line",
	.parser = &(const struct trace_parser){recognise_block, parse_block},
};
