/*
 * The part of reading that no format owns: comments, the limits on a request, and the place in
 * every message.
 */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "bench/sim/trace/format.h"
#include "bench/sim/trace/tar.h"
#include "util/units.h"

#define VERSION_MARK "ancr-trace "

const struct trace_format *const trace_formats[] = {
	&trace_format_csv,     &trace_format_blkparse, &trace_format_fio,     &trace_format_msr,
	&trace_format_spc,     &trace_format_alibaba,  &trace_format_tencent, &trace_format_fiu,
	&trace_format_disksim, &trace_format_lis,      &trace_format_blocks,  NULL,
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
	return names_number(&trace->names, name, preferred, TRACE_MAX_CONTAINERS, container, error);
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

int trace_next_line(struct lines *lines, char **line, struct error *error)
{
	int result;

	while ((result = lines_next(lines, line, error)) > 0) {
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
		int result = trace->format ? trace_next_line(&trace->lines, &line, error)
					   : trace_find_start(trace, &line, error);

		if (result <= 0)
			return result;
		result = trace->format->parser->parse(trace, line, &record, error);
		if (result)
			return result < 0 ? result : check_limits(&record, request, error);
	}
}

static int look_for_archive(struct trace *trace, struct error *error)
{
	struct lines *lines = &trace->lines;
	int err = lines_begin(lines, error);

	trace->may_be_archive = false;
	if (err || !tar_has_magic(lines->buffer, lines->end))
		return err;
	return tar_open(trace, &trace->archive, error);
}

static int trace_next(struct source *source, struct trace_request *request, struct error *error)
{
	struct trace *trace = container_of(source, struct trace, source);
	int result = trace->may_be_archive ? look_for_archive(trace, error) : 0;

	if (trace->archive)
		return tar_next(trace->archive, request, error);
	if (!result)
		result = next_request(trace, request, error);
	if (result < 0)
		error_prefix(error, "%s: line %" PRIu64, source->name,
			     max_u64(trace->lines.number, 1));
	return result;
}

static double trace_progress(const struct source *source)
{
	return stream_progress(container_of(source, struct trace, source)->lines.stream);
}

static void trace_close(struct source *source)
{
	struct trace *trace = container_of(source, struct trace, source);

	if (trace->archive)
		tar_close(trace->archive);
	names_destroy(&trace->names);
	stream_close(trace->lines.stream);
	free(trace);
}

struct trace *trace_create(struct stream *stream, const char *name,
			   const struct trace_format *wanted)
{
	struct trace *trace = calloc(1, sizeof(*trace));

	if (!trace) {
		stream_close(stream);
		return NULL;
	}
	trace->source = (struct source){
		.name = name,
		.next = trace_next,
		.progress = trace_progress,
		.close = trace_close,
	};
	trace->lines.stream = stream;
	trace->wanted = wanted;
	return trace;
}

int trace_open(const char *path, const struct trace_format *format, struct source **source,
	       struct error *error)
{
	bool is_stdin = !strcmp(path, "-");
	struct stream *stream;
	int err = stream_open(is_stdin ? NULL : path, &stream, error);

	if (err)
		return err;

	struct trace *trace = trace_create(stream, is_stdin ? "standard input" : path, format);

	if (!trace)
		return error_set(error, -ENOMEM, "out of memory");
	trace->may_be_archive = true;
	*source = &trace->source;
	return 0;
}
