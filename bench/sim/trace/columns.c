/* The formats that are tables: the columns and units of each, and how its first line is known. */
#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "bench/sim/trace/rows.h"

#define NATIVE_HEADER "op,container,offset,length"

static bool cell_is(const struct trace *trace, enum trace_column column, const char *text)
{
	return !strcmp(rows_cell(trace, column), text);
}

static bool names_a_container(const struct trace *trace)
{
	return strtod(rows_cell(trace, COLUMN_CONTAINER), NULL) < TRACE_MAX_CONTAINERS;
}

static const struct rows_dialect csv = {
	.names = {"op", "container", "offset", "length", "time"},
	.direction = field_direction,
};

static enum trace_start recognise_csv(struct trace *trace, const char *line)
{
	return rows_adopt_header(trace, line, &csv) ? START_HEADER : START_NONE;
}

int trace_csv_diagnose(struct trace *trace, const char *line, struct error *error)
{
	struct rows_header header = rows_read_header(&trace->fields, line, &csv);

	if (header.required_found >= 2 && header.separator != ' ') {
		if (header.repeated)
			return error_set(error, -EINVAL, "the header has two \"%s\" columns",
					 header.repeated);
		for (size_t column = 0; column < REQUIRED_COLUMNS; column++)
			if (!header.layout.places[column])
				return error_set(
					error, -EINVAL,
					"the header has no \"%s\" column; it needs " NATIVE_HEADER,
					csv.names[column]);
	}
	if (strchr("RWrw", line[0]) && line[1] && strchr(",;\t|", line[1]))
		return error_set(error, -EINVAL,
				 "the header is missing; begin with " NATIVE_HEADER);
	return 0;
}

const struct trace_format trace_format_csv = {
	.name = "csv",
	.summary = "a header " NATIVE_HEADER ", then rows like R,0,8192,4096",
	.parser = &(const struct trace_parser){recognise_csv, rows_parse},
};

/* Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime */
static const struct rows_dialect msr = {
	.names = {"type", "disknumber", "offset", "size", "timestamp", "hostname"},
	.layout.places = {[COLUMN_TIME] = 1,
			  [COLUMN_HOST] = 2,
			  [COLUMN_CONTAINER] = 3,
			  [COLUMN_OP] = 4,
			  [COLUMN_OFFSET] = 5,
			  [COLUMN_LENGTH] = 6},
	.layout.least_fields = 7,
	.layout.most_fields = 7,
	.direction = field_direction,
};

static enum trace_start recognise_msr(struct trace *trace, const char *line)
{
	if (rows_adopt_header(trace, line, &msr))
		return START_HEADER;
	/* A row of SPC with two extra fields has the same shape, but a number for a host. */
	if (rows_adopt(trace, line, &msr) &&
	    (trace->wanted || !field_is_number(rows_cell(trace, COLUMN_HOST))))
		return START_RECORD;
	return START_NONE;
}

const struct trace_format trace_format_msr = {
	.name = "msr",
	.summary = "MSR Cambridge: time,host,disk,Read|Write,offset,size,response",
	.parser = &(const struct trace_parser){recognise_msr, rows_parse},
};

/* ASU,LBA,Size,Opcode,Timestamp, and then whatever the tracer cares to add. */
static const struct rows_dialect spc = {
	.names = {"opcode", "asu", "lba", "size", "timestamp"},
	.layout.places = {[COLUMN_CONTAINER] = 1,
			  [COLUMN_OFFSET] = 2,
			  [COLUMN_LENGTH] = 3,
			  [COLUMN_OP] = 4,
			  [COLUMN_TIME] = 5},
	.layout.least_fields = 5,
	.layout.most_fields = FIELDS_MAX,
	.offset_in_sectors = true,
	.direction = field_direction,
};

static enum trace_start recognise_spc(struct trace *trace, const char *line)
{
	if (rows_adopt_header(trace, line, &spc))
		return START_HEADER;
	return rows_adopt(trace, line, &spc) ? START_RECORD : START_NONE;
}

const struct trace_format trace_format_spc = {
	.name = "spc",
	.summary = "SPC and UMass: unit,sector,size,R|W,time",
	.parser = &(const struct trace_parser){recognise_spc, rows_parse},
};

static const struct rows_dialect alibaba = {
	.names = {"opcode", "device_id", "offset", "length", "timestamp"},
	.layout.places = {[COLUMN_CONTAINER] = 1,
			  [COLUMN_OP] = 2,
			  [COLUMN_OFFSET] = 3,
			  [COLUMN_LENGTH] = 4,
			  [COLUMN_TIME] = 5},
	.layout.least_fields = 5,
	.layout.most_fields = 5,
	.direction = field_direction,
};

static enum trace_start recognise_alibaba(struct trace *trace, const char *line)
{
	if (rows_adopt_header(trace, line, &alibaba))
		return START_HEADER;
	if (!rows_adopt_sound(trace, line, &alibaba))
		return START_NONE;
	/* Many a home-made table begins with a time, and ends in something else. */
	return trace->wanted || names_a_container(trace) ? START_CANDIDATE : START_NONE;
}

const struct trace_format trace_format_alibaba = {
	.name = "alibaba",
	.summary = "Alibaba block traces: device,R|W,offset,length,time",
	.parser = &(const struct trace_parser){recognise_alibaba, rows_parse},
};

/* The device's major number stands for a host. The digest at the end may be missing. */
static const struct rows_dialect fiu = {
	.layout.places = {[COLUMN_TIME] = 1,
			  [COLUMN_OFFSET] = 4,
			  [COLUMN_LENGTH] = 5,
			  [COLUMN_OP] = 6,
			  [COLUMN_HOST] = 7,
			  [COLUMN_CONTAINER] = 8},
	.layout.name_place = 3,
	.layout.least_fields = 8,
	.layout.most_fields = 9,
	.offset_in_sectors = true,
	.length_in_sectors = true,
	.direction = field_direction,
	.disks = DISKS_BY_FIRST_USE,
};

static enum trace_start recognise_fiu(struct trace *trace, const char *line)
{
	return rows_adopt_sound(trace, line, &fiu) && field_is_number(rows_cell(trace, COLUMN_HOST))
		       ? START_CANDIDATE
		       : START_NONE;
}

const struct trace_format trace_format_fiu = {
	.name = "fiu",
	.summary = "FIU: time pid process sector sectors R|W major minor md5",
	.parser = &(const struct trace_parser){recognise_fiu, rows_parse},
};

static int tencent_direction(const char *text, bool *write, struct error *error)
{
	uint64_t type;

	if (field_number(text, "op", &type, error) || type > 1)
		return error_set(error, -EINVAL,
				 "the op \"%.60s\" is neither 0 (read) nor 1 (write)", text);
	*write = type;
	return 0;
}

static const struct rows_dialect tencent = {
	.names = {"iotype", "volumeid", "offset", "size", "timestamp"},
	.layout.places = {[COLUMN_TIME] = 1,
			  [COLUMN_OFFSET] = 2,
			  [COLUMN_LENGTH] = 3,
			  [COLUMN_OP] = 4,
			  [COLUMN_CONTAINER] = 5},
	.layout.least_fields = 5,
	.layout.most_fields = 5,
	.offset_in_sectors = true,
	.length_in_sectors = true,
	.direction = tencent_direction,
	.disks = DISKS_SHARING,
};

static enum trace_start recognise_tencent(struct trace *trace, const char *line)
{
	if (rows_adopt_header(trace, line, &tencent))
		return START_HEADER;
	if (!rows_adopt_sound(trace, line, &tencent))
		return START_NONE;
	/* Its times are whole seconds, and DiskSim's seldom whole. */
	return trace->wanted || field_is_number(rows_cell(trace, COLUMN_TIME)) ? START_CANDIDATE
									       : START_NONE;
}

const struct trace_format trace_format_tencent = {
	.name = "tencent",
	.summary = "Tencent CBS: time,sector,sectors,0 (read)|1 (write),volume",
	.parser = &(const struct trace_parser){recognise_tencent, rows_parse},
};

/* The flags are hexadecimal, and their lowest bit is set in a read. */
static int disksim_direction(const char *text, bool *write, struct error *error)
{
	char *end;

	*write = !(strtoull(text, &end, 16) & 1);
	if (isxdigit((uint8_t)*text) && !*end)
		return 0;
	return error_set(error, -EINVAL, "the flags \"%.60s\" are not a hexadecimal number", text);
}

static const struct rows_dialect disksim = {
	.layout.places = {[COLUMN_TIME] = 1,
			  [COLUMN_CONTAINER] = 2,
			  [COLUMN_OFFSET] = 3,
			  [COLUMN_LENGTH] = 4,
			  [COLUMN_OP] = 5},
	.layout.least_fields = 5,
	.layout.most_fields = 5,
	.offset_in_sectors = true,
	.length_in_sectors = true,
	.direction = disksim_direction,
};

/* Any table has commas, so with those a row must show more to pass for one that has blanks. */
static bool has_blanks(const struct trace *trace)
{
	return trace->separator == ' ' || trace->separator == '\t';
}

static enum trace_start recognise_disksim(struct trace *trace, const char *line)
{
	if (!rows_adopt_sound(trace, line, &disksim))
		return START_NONE;

	bool is_typical = !cell_is(trace, COLUMN_LENGTH, "0") &&
			  (cell_is(trace, COLUMN_OP, "0") || cell_is(trace, COLUMN_OP, "1"));

	return trace->wanted || (names_a_container(trace) && (has_blanks(trace) || is_typical))
		       ? START_CANDIDATE
		       : START_NONE;
}

const struct trace_format trace_format_disksim = {
	.name = "disksim",
	.summary = "DiskSim and MQSim: time device sector sectors 1 (read)|0 (write)",
	.parser = &(const struct trace_parser){recognise_disksim, rows_parse},
};

/* The third column has no meaning. The request's number, from 0, stands for a time. */
static const struct rows_dialect lis = {
	.layout.places = {[COLUMN_OFFSET] = 1, [COLUMN_LENGTH] = 2, [COLUMN_TIME] = 4},
	.layout.least_fields = 4,
	.layout.most_fields = 4,
	.offset_in_sectors = true,
	.length_in_sectors = true,
};

static enum trace_start recognise_lis(struct trace *trace, const char *line)
{
	if (!rows_adopt_sound(trace, line, &lis) || !field_is_number(trace->fields.items[2]))
		return START_NONE;
	/* With another separator it may as well be a Tencent row that has lost its volume. */
	return trace->wanted || has_blanks(trace) ? START_CANDIDATE : START_NONE;
}

const struct trace_format trace_format_lis = {
	.name = "lis",
	.summary = "the reads of the ARC paper: sector sectors ignored number",
	.parser = &(const struct trace_parser){recognise_lis, rows_parse},
};
