/*
 * The default output of blkparse(1):
 *
 *     8,0    3        1     0.000000000   697  Q   W 223490 + 8 [kjournald]
 *
 * One request shows as several events, of which one kind is counted: Q (queued), or until a Q is
 * seen, as in a filtered trace, D (issued) and failing that C (completed). Each device is a
 * container.
 *
 * A line "Input file sda.blktrace.0 added" for each CPU goes through a buffer of its own. A few
 * therefore come last, but a hundred or more come first and break off anywhere: the first event
 * follows in the same line, and the rest of that line after the summary.
 */
#include <errno.h>
#include <string.h>

#include "bench/sim/trace/format.h"

#define INPUT_START "Input file "
#define INPUT_END " added"
#define MAJOR_WIDTH 3

enum {
	DEVICE,
	CPU,
	SEQUENCE,
	TIME,
	PID,
	ACTION,
	RWBS,
	SECTOR,
	PLUS,
	SECTORS
};

static const char *const actions_by_rank[] = {"C", "D", "Q"};

/* How the lines around the events begin. */
static const char *const summary_words[] = {
	"Input",      "CPU",	"Total", "Read",       "Write",	   "IO",	 "PC",
	"Throughput", "Events", "Skips", "Allocation", "Dispatch", "Completion", "Trace started at",
};

/* Or like the end of one, from any point on. */
static bool ends_like_input(const char *line)
{
	size_t length = min_u64(strlen(line), strlen(INPUT_END));

	return !strcmp(line + strlen(line) - length, &INPUT_END[strlen(INPUT_END) - length]);
}

static bool is_summary(const char *line)
{
	line += strspn(line, " \t");
	for (size_t i = 0; i < ARRAY_SIZE(summary_words); i++)
		if (!strncmp(line, summary_words[i], strlen(summary_words[i])))
			return true;
	if (ends_like_input(line))
		return true;
	/* With -s, each process has a heading: "fio (1234)". */
	return strchr(line, '(') && line[strlen(line) - 1] == ')';
}

static bool is_event(struct trace *trace, const char *line)
{
	const char *const *field = trace->fields.items;

	/* A message or a process name may hold a stray quote; the fields before it are enough. */
	fields_split(&trace->fields, line, ' ');
	if (trace->fields.count <= RWBS)
		return false;

	size_t major_digits = strspn(field[DEVICE], "0123456789");

	return major_digits && field[DEVICE][major_digits] == ',' &&
	       field_is_digits(field[DEVICE] + major_digits + 1) && field_is_digits(field[CPU]) &&
	       field_is_digits(field[SEQUENCE]);
}

/* Whether a line about an input file breaks off, and runs into an event. */
static bool is_event_after_input(struct trace *trace, const char *line)
{
	for (const char *comma = line; (comma = strchr(comma, ',')); comma++) {
		if (comma - line <= MAJOR_WIDTH)
			continue;

		const char *event = comma - MAJOR_WIDTH;

		if (!strncmp(line, INPUT_START, min_u64(event - line, strlen(INPUT_START))) &&
		    is_event(trace, event))
			return true;
	}
	return false;
}

static enum trace_start recognise_blkparse(struct trace *trace, const char *line)
{
	if (!strncmp(line, INPUT_START, strlen(INPUT_START)) && strstr(line, ".blktrace."))
		return START_HEADER;
	return is_event(trace, line) ? START_RECORD : START_NONE;
}

static bool is_counted(struct trace *trace, const char *action)
{
	for (size_t rank = trace->blkparse_rank; rank < ARRAY_SIZE(actions_by_rank); rank++) {
		if (!strcmp(action, actions_by_rank[rank])) {
			trace->blkparse_rank = rank;
			return true;
		}
	}
	return false;
}

static int parse_event(struct trace *trace, const char *line, struct trace_record *record,
		       struct error *error)
{
	const char *const *field = trace->fields.items;

	if (!is_event(trace, line) && !is_event_after_input(trace, line))
		return is_summary(line)
			       ? 0
			       : error_set(error, -EINVAL,
					   "\"%.80s\" is not a whole blkparse event", line);
	if (!is_counted(trace, field[ACTION]))
		return 0;

	bool has_range = trace->fields.count > SECTORS && !strcmp(field[PLUS], "+");
	bool has_ending = strchr(line, ']');

	if (!has_ending && (!has_range || trace->lines.unfinished))
		return error_set(error, -EINVAL, "the event \"%.80s\" is truncated", line);
	/* Flushes and SCSI commands have no range, and a discard is neither read nor write. */
	if (!strpbrk(field[RWBS], "RW") || (!has_range && !strstr(line, " + ")))
		return 0;
	if (!has_range)
		return error_set(error, -EINVAL, "\"%.80s\" lacks SECTOR + COUNT", line);
	record->write = strchr(field[RWBS], 'W');
	record->offset_unit_bytes = record->length_unit_bytes = SECTOR_BYTES;
	if (field_number(field[SECTOR], "sector", &record->offset, error) ||
	    field_number(field[SECTORS], "sector count", &record->length, error))
		return -EINVAL;
	return trace_name_container(trace, field[DEVICE], 0, &record->container, error) ?: 1;
}

const struct trace_format trace_format_blkparse = {
	.name = "blkparse",
	.summary = "the text that blkparse makes of a blktrace recording",
	.parser = &(const struct trace_parser){recognise_blkparse, parse_event},
};
