/*
 * Finds where a trace begins, and its format. Most formats show in their first line. Rows of little
 * but numbers are only candidates, which the lines around them must bear out: the same five numbers
 * are a read to DiskSim and a write to Tencent.
 */
#include <ctype.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "bench/sim/trace/format.h"

/* The formats that can begin with a line. Several only if they are candidates. */
struct match {
	enum trace_start start;
	unsigned formats; /* A bit for each place in trace_formats. */
};

static const struct trace_format *first_of(unsigned formats)
{
	return trace_formats[__builtin_ctz(formats)];
}

static unsigned but_first(unsigned formats)
{
	return formats & (formats - 1);
}

static struct match match_line(struct trace *trace, const char *line)
{
	struct match match = {START_NONE, 0};

	for (unsigned i = 0; trace_formats[i]; i++) {
		if (trace->wanted && trace->wanted != trace_formats[i])
			continue;

		enum trace_start start = trace_formats[i]->parser->recognise(trace, line);

		if (start == START_CANDIDATE)
			match = (struct match){start, match.formats | 1U << i};
		else if (start != START_NONE)
			return (struct match){start, 1U << i};
	}
	return match;
}

/* Drop the candidates that the rows below rule out: all, if `line` is the title of a header. */
static struct match look_ahead(struct trace *trace, struct match match)
{
	struct lines ahead = lines_buffered(&trace->lines);
	bool has_more_rows = false;
	struct error ignored;
	char *line;

	while ((!has_more_rows || but_first(match.formats)) &&
	       trace_next_line(&ahead, &line, &ignored) > 0) {
		struct match next = match_line(trace, line);

		if (next.formats & match.formats) {
			match.formats &= next.formats;
			has_more_rows = true;
		} else if (next.start == START_HEADER && !has_more_rows) {
			return (struct match){START_NONE, 0};
		}
	}
	return match;
}

/* A line before the first record, which the error names if no header follows. */
struct suspect {
	uint64_t line_number; /* 0: none yet. */
	bool damaged;	      /* It looks like a record or a header, so it cannot be a title. */
	char text[TRACE_MAX_LINE_BYTES + 1];
};

static void note_title(struct trace *trace, const char *line, struct suspect *suspect,
		       struct suspect *latest)
{
	struct error ignored;

	latest->line_number = trace->lines.number;
	latest->damaged = isdigit((uint8_t)line[strspn(line, " \t\"-")]) || *line == '#' ||
			  trace_csv_diagnose(trace, line, &ignored);
	snprintf(latest->text, sizeof(latest->text), "%s", line);
	if (!suspect->damaged && (latest->damaged || !suspect->line_number))
		*suspect = *latest;
}

static int blame(struct trace *trace, const struct suspect *suspect, struct error *error)
{
	struct trace_record record = {0};

	trace->lines.number = suspect->line_number;
	trace->lines.unfinished = false;
	if (trace_csv_diagnose(trace, suspect->text, error))
		return -EINVAL;
	/* If the lines below it have shown the format, its parser knows what is wrong. */
	if (trace->format && trace->format->parser->parse(trace, suspect->text, &record, error) < 0)
		return -EINVAL;
	return error_set(error, -EINVAL,
			 "\"%.60s\" does not begin a trace in %s%s format; "
			 "`ancr-sim run --help` describes the formats",
			 suspect->text, trace->wanted ? "the " : "any known",
			 trace->wanted ? trace->wanted->name : "");
}

/* `above` is the line before the first row, which has just been recognised. */
static int check_candidates(struct trace *trace, unsigned formats, const struct suspect *above,
			    struct error *error)
{
	const char *name = first_of(formats)->name;
	struct fields *fields = &trace->fields;
	size_t columns = fields->count, numbers = 0;

	if (but_first(formats))
		return error_set(error, -EINVAL,
				 "the rows fit both the %s and the %s format; choose with --format",
				 name, first_of(but_first(formats))->name);
	if (fields_split(fields, above->text, trace->separator) || fields->count != columns)
		return 0;
	for (size_t i = 0; i < columns; i++)
		numbers += field_is_number(fields->items[i]);
	if (2 * numbers > columns)
		return blame(trace, above, error);
	/* A header that no format has may well mean other columns or units. */
	if (trace->wanted || trace->separator == ' ')
		return 0;
	return error_set(error, -EINVAL,
			 "no known format has the header \"%.60s\"; if the rows are in the %s "
			 "format, give --format %s",
			 above->text, name, name);
}

int trace_find_start(struct trace *trace, char **line, struct error *error)
{
	struct suspect suspect = {0}, latest = {0};

	for (int titles = 0; titles <= TRACE_MAX_TITLE_LINES && !trace->format; titles++) {
		int result = trace_next_line(&trace->lines, line, error);

		if (result < 0 || (!result && !titles))
			return result;
		if (!result)
			break;

		struct match match = match_line(trace, *line);

		if (match.start == START_CANDIDATE)
			match = look_ahead(trace, match);
		if (match.formats) {
			/* Once more, since other formats and lines have been tried meanwhile. */
			trace->format = first_of(match.formats);
			trace->format->parser->recognise(trace, *line);
		}
		if (match.start == START_HEADER ||
		    (match.start == START_RECORD && !suspect.damaged))
			return 1;
		if (match.start == START_CANDIDATE && !suspect.damaged)
			return check_candidates(trace, match.formats, &latest, error) ?: 1;
		note_title(trace, *line, &suspect, &latest);
	}
	return blame(trace, &suspect, error);
}
