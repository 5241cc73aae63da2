/*
 * The log that fio writes with --write_iolog. After its first line come "FILE ACTION" and
 * "FILE ACTION OFFSET LENGTH", each behind a timestamp in version 3. Each file is a container.
 * Its name is written as it is, blanks and all.
 */
#include <errno.h>
#include <string.h>

#include "bench/sim/trace/format.h"

#define BLANKS " \t"

enum {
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

/* The last action among a request's fields, or else where a request would have it. */
static size_t find_action(const struct fields *fields, size_t earliest)
{
	size_t first = max_u64(fields->count, earliest + FIELDS_OF_A_REQUEST) - FIELDS_OF_A_REQUEST;

	for (size_t i = fields->count - 1; i > first; i--)
		if (field_is_direction(fields->items[i]) || is_other_action(fields->items[i]))
			return i;
	return first;
}

/* Copy what is left of `line` without so many words at its start and at its end. */
static void copy_middle(char *out, const char *line, size_t leading, size_t trailing)
{
	const char *end = line + strlen(line);

	for (line += strspn(line, BLANKS); leading--; line += strspn(line, BLANKS))
		line += strcspn(line, BLANKS);
	for (;;) {
		while (end > line && strchr(BLANKS, end[-1]))
			end--;
		if (!trailing--)
			break;
		while (end > line && !strchr(BLANKS, end[-1]))
			end--;
	}
	*(char *)mempcpy(out, line, end - line) = '\0';
}

static int parse_action(struct trace *trace, const char *line, struct trace_record *record,
			struct error *error)
{
	if (is_header(trace, line))
		return set_version(trace, trace->fields.items[2], error);

	size_t skipped = trace->fio_has_times;

	if (trace->fields.count <= skipped + 1)
		return error_set(error, -EINVAL, "\"%.80s\" has no action", line);
	if (skipped && !field_is_digits(trace->fields.items[0]))
		return error_set(error, -EINVAL, "\"%.80s\" should begin with a time", line);

	size_t action = find_action(&trace->fields, skipped + 1);
	const char *const *field = trace->fields.items + action;
	size_t field_count = trace->fields.count - action;
	char name[TRACE_MAX_LINE_BYTES + 1];

	copy_middle(name, line, skipped, field_count);

	int err = trace_name_container(trace, name, 0, &record->container, error);

	if (err || is_other_action(field[ACTION]))
		return err;
	if (field_direction(field[ACTION], &record->write, error))
		return error_set(error, -EINVAL, "\"%.60s\" is not an action of fio",
				 field[ACTION]);
	if (field_count != FIELDS_OF_A_REQUEST)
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
