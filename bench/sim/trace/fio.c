/*
 * The log that fio writes with --write_iolog. After its first line come "FILE ACTION" and
 * "FILE ACTION OFFSET LENGTH", each behind a timestamp in version 3. Each file is a container.
 */
#include <errno.h>
#include <string.h>

#include "bench/sim/trace/format.h"

enum {
	FILE_NAME,
	ACTION,
	OFFSET,
	LENGTH,
	FIELDS_OF_A_REQUEST
};

static const char *const other_actions[] = {
	"add", "open", "close", "wait", "sync", "datasync", "sync_file_range", "trim",
};

static bool is_other_action(const char *action)
{
	for (size_t i = 0; i < ARRAY_SIZE(other_actions); i++)
		if (!strcasecmp(action, other_actions[i]))
			return true;
	return false;
}

static bool is_header(struct trace *trace, const char *line)
{
	const char *const *word = trace->fields.items;

	return !fields_split(&trace->fields, line, ' ') && trace->fields.count == 4 &&
	       !strcasecmp(word[0], "fio") && !strcasecmp(word[1], "version") &&
	       !strcasecmp(word[3], "iolog");
}

static enum trace_start recognise_fio(struct trace *trace, const char *line)
{
	return is_header(trace, line) ? START_HEADER : START_NONE;
}

static int set_version(struct trace *trace, const char *version, struct error *error)
{
	trace->fio_has_times = !strcmp(version, "3");
	if (trace->fio_has_times || !strcmp(version, "2"))
		return 0;
	return error_set(error, -EINVAL,
			 "this is an iolog of version %.20s; only 2 and 3 are known", version);
}

static int parse_action(struct trace *trace, const char *line, struct trace_record *record,
			struct error *error)
{
	if (is_header(trace, line))
		return set_version(trace, trace->fields.items[2], error);

	size_t skipped = trace->fio_has_times;
	const char *const *field = trace->fields.items + skipped;

	if (trace->fields.count <= skipped + ACTION)
		return error_set(error, -EINVAL, "\"%.80s\" has no action", line);
	if (skipped && !field_is_digits(trace->fields.items[0]))
		return error_set(error, -EINVAL, "\"%.80s\" should begin with a time", line);

	int err = trace_name_container(trace, field[FILE_NAME], 0, &record->container, error);

	if (err || is_other_action(field[ACTION]))
		return err;
	if (field_direction(field[ACTION], &record->write, error))
		return error_set(error, -EINVAL, "\"%.60s\" is not an action of fio",
				 field[ACTION]);
	if (trace->fields.count != skipped + FIELDS_OF_A_REQUEST)
		return error_set(error, -EINVAL, "\"%.80s\" should end in an offset and a length",
				 line);
	if (field_number(field[OFFSET], "offset", &record->offset, error) ||
	    field_number(field[LENGTH], "length", &record->length, error))
		return -EINVAL;
	return 1;
}

const struct trace_format trace_format_fio = {
	.name = "fio",
	.summary = "the log of fio --write_iolog, version 2 or 3",
	.parser = &(const struct trace_parser){recognise_fio, parse_action},
};
