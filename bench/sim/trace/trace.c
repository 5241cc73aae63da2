/*
 * The part of reading that no format owns: comments, titles, finding the format, the limits on
 * a request, and the place in every message.
 */
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "bench/sim/trace/format.h"
#include "util/units.h"

#define VERSION_MARK "ancr-trace "

const struct trace_format *const trace_formats[] = {
	&trace_format_csv,
	&trace_format_blkparse,
	&trace_format_fio,
	&trace_format_msr,
	&trace_format_spc,
	&trace_format_blocks,
	NULL,
};

const struct trace_format *trace_format_find(const char *name)
{
	const struct trace_format *const *format = trace_formats;

	while (*format && strcasecmp((*format)->name, name) != 0)
		format++;
	return *format;
}

int trace_name_container(struct trace *trace, const char *name, uint64_t preferred,
			 uint64_t *container, struct error *error)
{
	for (*container = preferred; *container < TRACE_MAX_CONTAINERS; ++*container) {
		char **owner = &trace->container_names[*container];

		if (!*owner && !(*owner = strdup(name)))
			return error_set(error, -ENOMEM, "out of memory");
		if (!strcmp(*owner, name))
			return 0;
	}
	return error_set(error, -EINVAL, "\"%.60s\" is past the limit of %d containers", name,
			 TRACE_MAX_CONTAINERS);
}

static int check_version(const char *comment, struct error *error)
{
	comment += strspn(comment, "# \t");
	if (strncasecmp(comment, VERSION_MARK, strlen(VERSION_MARK)) != 0 ||
	    strtoull(comment + strlen(VERSION_MARK), NULL, 10) <= TRACE_VERSION)
		return 0;
	return error_set(error, -EINVAL,
			 "\"%.60s\" is a newer format than version %d, which this program reads; "
			 "upgrade ancr",
			 comment, TRACE_VERSION);
}

/* A row whose first cell a spreadsheet has spoilt also begins with #, but is no comment. */
static bool is_comment(const char *start)
{
	static const char *const spoilt[] = {"#DIV/0!", "#N/A",	 "#NAME?", "#NULL!",
					     "#NUM!",	"#REF!", "#VALUE!"};

	if (*start != '#')
		return false;
	for (size_t i = 0; i < ARRAY_SIZE(spoilt); i++)
		if (!strncmp(start, spoilt[i], strlen(spoilt[i])))
			return false;
	return true;
}

/* The next line that is no comment and holds more than separators. Returns as lines_next(). */
static int next_line(struct trace *trace, char **line, struct error *error)
{
	int result;

	while ((result = lines_next(&trace->lines, line, error)) > 0) {
		const char *start = *line + strspn(*line, " \t\"");

		if (is_comment(start)) {
			if (check_version(start, error))
				return -EINVAL;
		} else if (start[strspn(start, FIELDS_SEPARATORS "\"")]) {
			break;
		}
	}
	return result;
}

static enum trace_start recognise(struct trace *trace, const char *line)
{
	for (const struct trace_format *const *format = trace_formats; *format; format++) {
		if (trace->wanted && trace->wanted != *format)
			continue;

		enum trace_start start = (*format)->parser->recognise(trace, line);

		if (start != START_NONE) {
			trace->format = *format;
			return start;
		}
	}
	return START_NONE;
}

/* A line before the first record, which the error names if no header follows. */
struct suspect {
	uint64_t line_number; /* 0: none yet. */
	bool damaged;	      /* It looks like a record or a header, so it cannot be a title. */
	char text[TRACE_MAX_LINE_BYTES + 1];
};

static void note_title(struct trace *trace, const char *line, struct suspect *suspect)
{
	struct error ignored;

	if (suspect->damaged)
		return;
	suspect->damaged = isdigit((uint8_t)line[strspn(line, " \t\"-")]) || *line == '#' ||
			   trace_csv_diagnose(trace, line, &ignored);
	if (suspect->damaged || !suspect->line_number) {
		suspect->line_number = trace->lines.number;
		snprintf(suspect->text, sizeof(suspect->text), "%s", line);
	}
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

/* Pass over any title to the first line that a format recognises. Returns as lines_next(). */
static int find_start(struct trace *trace, char **line, struct error *error)
{
	struct suspect suspect = {0};

	for (int titles = 0; titles <= TRACE_MAX_TITLE_LINES && !trace->format; titles++) {
		int result = next_line(trace, line, error);

		if (result < 0 || (!result && !titles))
			return result;
		if (!result)
			break;

		enum trace_start start = recognise(trace, *line);

		if (start == START_HEADER || (start == START_RECORD && !suspect.damaged))
			return 1;
		note_title(trace, *line, &suspect);
	}
	return blame(trace, &suspect, error);
}

static int check_limits(const struct trace_record *record, struct trace_request *request,
			struct error *error)
{
	if (record->container >= TRACE_MAX_CONTAINERS)
		return error_set(error, -EINVAL, "container %" PRIu64 " is past the limit of %d",
				 record->container, TRACE_MAX_CONTAINERS - 1);
	if (record->length > TRACE_MAX_REQUEST_BYTES / record->length_unit_bytes)
		return error_set(error, -EINVAL, "the length %" PRIu64 " is past the limit of %s",
				 record->length, format_size(TRACE_MAX_REQUEST_BYTES).text);

	uint64_t length_bytes = record->length * record->length_unit_bytes;

	if (record->offset > (TRACE_MAX_END_BYTES - length_bytes) / record->offset_unit_bytes)
		return error_set(error, -EINVAL,
				 "the request at offset %" PRIu64 " ends past the limit of %s",
				 record->offset, format_size(TRACE_MAX_END_BYTES).text);
	*request = (struct trace_request){
		.offset_bytes = record->offset * record->offset_unit_bytes,
		.length_bytes = (uint32_t)length_bytes,
		.container = (uint16_t)record->container,
		.write = record->write,
	};
	return 1;
}

static int next_request(struct trace *trace, struct trace_request *request, struct error *error)
{
	for (;;) {
		struct trace_record record = {.offset_unit_bytes = 1, .length_unit_bytes = 1};
		char *line;
		int result = trace->format ? next_line(trace, &line, error)
					   : find_start(trace, &line, error);

		if (result <= 0)
			return result;
		result = trace->format->parser->parse(trace, line, &record, error);
		if (result)
			return result < 0 ? result : check_limits(&record, request, error);
	}
}

static int trace_next(struct source *source, struct trace_request *request, struct error *error)
{
	struct trace *trace = container_of(source, struct trace, source);
	int result = next_request(trace, request, error);

	if (result < 0)
		error_prefix(error, "%s: line %" PRIu64, source->name, trace->lines.number);
	return result;
}

static double trace_progress(const struct source *source)
{
	return stream_progress(container_of(source, struct trace, source)->lines.stream);
}

static void trace_close(struct source *source)
{
	struct trace *trace = container_of(source, struct trace, source);

	for (size_t i = 0; i < TRACE_MAX_CONTAINERS; i++)
		free(trace->container_names[i]);
	stream_close(trace->lines.stream);
	free(trace);
}

int trace_open(const char *path, const struct trace_format *format, struct source **source,
	       struct error *error)
{
	bool is_stdin = !strcmp(path, "-");
	struct trace *trace = calloc(1, sizeof(*trace));

	if (!trace)
		return error_set(error, -ENOMEM, "out of memory");

	int err = stream_open(is_stdin ? NULL : path, &trace->lines.stream, error);

	if (err) {
		free(trace);
		return err;
	}
	trace->source = (struct source){
		.name = is_stdin ? "standard input" : path,
		.next = trace_next,
		.progress = trace_progress,
		.close = trace_close,
	};
	trace->wanted = format;
	*source = &trace->source;
	return 0;
}
