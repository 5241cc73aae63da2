/*
 * The formats that are tables: the native CSV, MSR Cambridge and SPC. A header says where the
 * columns are, and the last two may go without one. Each may use any of the usual separators.
 */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "bench/sim/trace/format.h"

#define NATIVE_HEADER "op,container,offset,length"
#define REQUIRED_COLUMNS COLUMN_TIME

/* What a format's header calls the columns. */
struct dialect {
	const char *names[COLUMN_KINDS];
	uint64_t offset_unit_bytes;
};

static const struct dialect csv_dialect = {{"op", "container", "offset", "length", "time"}, 1};
static const struct dialect msr_dialect = {
	{"type", "disknumber", "offset", "size", "timestamp", "hostname"}, 1};
static const struct dialect spc_dialect = {{"opcode", "asu", "lba", "size", "timestamp"},
					   SECTOR_BYTES};

/* Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime */
static const struct trace_layout msr_layout = {
	.places = {[COLUMN_TIME] = 1,
		   [COLUMN_HOST] = 2,
		   [COLUMN_CONTAINER] = 3,
		   [COLUMN_OP] = 4,
		   [COLUMN_OFFSET] = 5,
		   [COLUMN_LENGTH] = 6},
	.least_fields = 7,
	.most_fields = 7,
	.offset_unit_bytes = 1,
};

/* ASU,LBA,Size,Opcode,Timestamp, and then whatever the tracer cares to add. */
static const struct trace_layout spc_layout = {
	.places = {[COLUMN_CONTAINER] = 1,
		   [COLUMN_OFFSET] = 2,
		   [COLUMN_LENGTH] = 3,
		   [COLUMN_OP] = 4,
		   [COLUMN_TIME] = 5},
	.least_fields = 5,
	.most_fields = FIELDS_MAX,
	.offset_unit_bytes = SECTOR_BYTES,
};

static const char *cell(const struct trace *trace, enum trace_column column)
{
	size_t place = trace->layout.places[column];

	return place && place <= trace->fields.count ? trace->fields.items[place - 1] : "";
}

static int split_row(struct trace *trace, const char *line, struct error *error)
{
	const struct trace_layout *layout = &trace->layout;
	const char *fault = fields_split(&trace->fields, line, trace->separator);
	size_t count = trace->fields.count;

	if (fault)
		return error_set(error, -EINVAL, "%s", fault);
	if (count < layout->least_fields)
		return error_set(error, -EINVAL, "\"%.60s\" has only %zu of %zu fields%s", line,
				 count, layout->least_fields,
				 trace->lines.unfinished ? "; the file is truncated" : "");
	if (trace->lines.unfinished && trace->fields.total < layout->header_fields)
		return error_set(error, -EINVAL, "\"%.60s\" stops short; the file is truncated",
				 line);
	if (count > layout->most_fields)
		return error_set(error, -EINVAL,
				 "\"%.60s\" has %zu fields, but there are %zu columns", line, count,
				 layout->most_fields);
	return 0;
}

/* Times are not used, so any way of writing one will do. A word there means a damaged row. */
static int check_time(const char *text, struct error *error)
{
	if (!*text || strspn(text + (*text == '-'), "0123456789.,"))
		return 0;
	return error_set(error, -EINVAL, "the time \"%.60s\" is not a number", text);
}

/* Disks keep their numbers, unless another host's disk has taken it. */
static int name_disk(struct trace *trace, struct trace_record *record, struct error *error)
{
	char name[TRACE_MAX_LINE_BYTES + 32];

	if (!trace->layout.places[COLUMN_HOST])
		return 0;
	snprintf(name, sizeof(name), "%s disk %" PRIu64, cell(trace, COLUMN_HOST),
		 record->container);
	return trace_name_container(trace, name, record->container, &record->container, error);
}

static int parse_row(struct trace *trace, const char *line, struct trace_record *record,
		     struct error *error)
{
	if (split_row(trace, line, error) ||
	    field_direction(cell(trace, COLUMN_OP), &record->write, error) ||
	    field_number(cell(trace, COLUMN_CONTAINER), "container", &record->container, error) ||
	    field_number(cell(trace, COLUMN_OFFSET), "offset", &record->offset, error) ||
	    field_number(cell(trace, COLUMN_LENGTH), "length", &record->length, error) ||
	    check_time(cell(trace, COLUMN_TIME), error))
		return -EINVAL;
	record->offset_unit_bytes = trace->layout.offset_unit_bytes;
	return name_disk(trace, record, error) ?: 1;
}

/* A line read as a header. */
struct header {
	struct trace_layout layout;
	char separator;
	size_t required_found;
	const char *repeated; /* A name that occurs twice. */
};

static struct header read_header_with(struct fields *fields, const char *line,
				      const struct dialect *dialect, char separator)
{
	struct header header = {.layout.offset_unit_bytes = dialect->offset_unit_bytes,
				.separator = separator};

	if (fields_split(fields, line, separator))
		return header;
	header.layout.most_fields = header.layout.header_fields = fields->count;
	for (size_t place = 1; place <= fields->count; place++) {
		for (size_t column = 0; column < COLUMN_KINDS && dialect->names[column]; column++) {
			if (strcasecmp(fields->items[place - 1], dialect->names[column]) != 0)
				continue;
			if (header.layout.places[column]) {
				header.repeated = dialect->names[column];
			} else if (column < REQUIRED_COLUMNS) {
				header.required_found++;
				header.layout.least_fields = place;
			}
			header.layout.places[column] = (uint16_t)place;
		}
	}
	return header;
}

/* With the separator that reveals the most columns. */
static struct header read_header(struct fields *fields, const char *line,
				 const struct dialect *dialect)
{
	struct header best = {0};

	for (const char *separator = FIELDS_SEPARATORS; *separator; separator++) {
		struct header header = read_header_with(fields, line, dialect, *separator);

		if (header.required_found > best.required_found)
			best = header;
	}
	return best;
}

static bool adopt_header(struct trace *trace, const char *line, const struct dialect *dialect)
{
	struct header header = read_header(&trace->fields, line, dialect);

	if (header.required_found < REQUIRED_COLUMNS || header.repeated)
		return false;
	/* A sentence may mention every column; a header of words holds little else. */
	if (header.separator == ' ' && header.layout.most_fields > COLUMN_KINDS + 1)
		return false;
	trace->layout = header.layout;
	trace->separator = header.separator;
	return true;
}

int trace_csv_diagnose(struct trace *trace, const char *line, struct error *error)
{
	struct header header = read_header(&trace->fields, line, &csv_dialect);

	if (header.required_found >= 2 && header.separator != ' ') {
		if (header.repeated)
			return error_set(error, -EINVAL, "the header has two \"%s\" columns",
					 header.repeated);
		for (size_t column = 0; column < REQUIRED_COLUMNS; column++)
			if (!header.layout.places[column])
				return error_set(
					error, -EINVAL,
					"the header has no \"%s\" column; it needs " NATIVE_HEADER,
					csv_dialect.names[column]);
	}
	if (strchr("RWrw", line[0]) && line[1] && strchr(",;\t|", line[1]))
		return error_set(error, -EINVAL,
				 "the header is missing; begin with " NATIVE_HEADER);
	return 0;
}

static bool is_number(const char *text)
{
	struct error ignored;
	uint64_t value;

	return !field_number(text, "", &value, &ignored);
}

static bool adopt_row(struct trace *trace, const char *line, const struct trace_layout *layout)
{
	struct error ignored;
	bool write;

	trace->layout = *layout;
	for (const char *separator = FIELDS_SEPARATORS; *separator; separator++) {
		trace->separator = *separator;
		if (!split_row(trace, line, &ignored) &&
		    !field_direction(cell(trace, COLUMN_OP), &write, &ignored) &&
		    is_number(cell(trace, COLUMN_CONTAINER)))
			return true;
	}
	return false;
}

static enum trace_start recognise_csv(struct trace *trace, const char *line)
{
	return adopt_header(trace, line, &csv_dialect) ? START_HEADER : START_NONE;
}

static enum trace_start recognise_msr(struct trace *trace, const char *line)
{
	if (adopt_header(trace, line, &msr_dialect))
		return START_HEADER;
	/* A row of SPC with two extra fields has the same shape, but a number for a host. */
	if (adopt_row(trace, line, &msr_layout) &&
	    (trace->wanted || !is_number(cell(trace, COLUMN_HOST))))
		return START_RECORD;
	return START_NONE;
}

static enum trace_start recognise_spc(struct trace *trace, const char *line)
{
	if (adopt_header(trace, line, &spc_dialect))
		return START_HEADER;
	return adopt_row(trace, line, &spc_layout) ? START_RECORD : START_NONE;
}

/* A header may come again, where files were joined end to end. */
static int parse_table(struct trace *trace, const char *line, struct trace_record *record,
		       struct error *error)
{
	int result = parse_row(trace, line, record, error);

	if (result == -EINVAL && trace->format->parser->recognise(trace, line) == START_HEADER)
		return 0;
	return result;
}

const struct trace_format trace_format_csv = {
	.name = "csv",
	.summary = "a header " NATIVE_HEADER ", then rows like R,0,8192,4096",
	.parser = &(const struct trace_parser){recognise_csv, parse_table},
};

const struct trace_format trace_format_msr = {
	.name = "msr",
	.summary = "MSR Cambridge: time,host,disk,Read|Write,offset,size,response",
	.parser = &(const struct trace_parser){recognise_msr, parse_table},
};

const struct trace_format trace_format_spc = {
	.name = "spc",
	.summary = "SPC and UMass: unit,sector,size,R|W,time",
	.parser = &(const struct trace_parser){recognise_spc, parse_table},
};
