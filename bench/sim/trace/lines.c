/*
 * A line ends in LF, CRLF or CR. Text is UTF-8 or any other superset of ASCII, or UTF-16 behind
 * a byte-order mark, which is how PowerShell and Excel save it.
 */
#include "bench/sim/trace/lines.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

#define END_OF_FILE 0x10000 /* No code unit has this value. */
#define BOM_UTF8 "\xef\xbb\xbf"
#define BOM_UTF16 0xfeff

static bool lacks_unit(const struct lines *lines)
{
	return lines->end - lines->start < (lines->encoding == LINES_BYTES ? 1 : 2);
}

static int refill(struct lines *lines, struct error *error)
{
	ssize_t got = 1;

	lines->end -= lines->start;
	memmove(lines->buffer, lines->buffer + lines->start, lines->end);
	lines->start = 0;
	while (lacks_unit(lines) && got && lines->stream) {
		got = stream_read(lines->stream, lines->buffer + lines->end,
				  sizeof(lines->buffer) - lines->end, error);
		if (got < 0)
			return (int)got;
		lines->end += (size_t)got;
	}
	if (lines->encoding == LINES_UNDECIDED)
		lines->encoding = !memcmp(lines->buffer, "\xff\xfe", 2)	  ? LINES_UTF16_LE
				  : !memcmp(lines->buffer, "\xfe\xff", 2) ? LINES_UTF16_BE
									  : LINES_BYTES;
	return 0;
}

int lines_begin(struct lines *lines, struct error *error)
{
	return refill(lines, error);
}

struct lines lines_buffered(const struct lines *lines)
{
	struct lines copy = *lines;

	copy.stream = NULL;
	return copy;
}

/* Returns a code unit, END_OF_FILE or a negative errno. */
static inline int next_unit(struct lines *lines, struct error *error)
{
	int err = lacks_unit(lines) ? refill(lines, error) : 0;

	if (err)
		return err;
	if (lines->start == lines->end)
		return END_OF_FILE;

	int first = (uint8_t)lines->buffer[lines->start++];

	if (lines->encoding == LINES_BYTES)
		return first;
	if (lines->start == lines->end)
		return error_set(error, -EINVAL, "the UTF-16 text is truncated");

	int second = (uint8_t)lines->buffer[lines->start++];

	return lines->encoding == LINES_UTF16_LE ? second << 8 | first : first << 8 | second;
}

/* Returns the new length. Beyond ASCII only names occur, which need just to stay distinct. */
static size_t append(struct lines *lines, size_t length, int unit)
{
	if (lines->encoding == LINES_BYTES || unit < 0x80) {
		lines->text[length] = (char)unit;
		return length + 1;
	}
	if (unit == BOM_UTF16)
		return length;
	return length + (size_t)snprintf(lines->text + length, sizeof(lines->text) - length,
					 "\\u%04x", (unsigned)unit);
}

int lines_next(struct lines *lines, char **line, struct error *error)
{
	size_t length = 0;
	int unit = next_unit(lines, error);

	if (unit == '\n' && lines->after_cr)
		unit = next_unit(lines, error);
	if (unit == END_OF_FILE)
		return 0;
	lines->number++;
	for (; unit != '\n' && unit != '\r' && unit != END_OF_FILE;
	     unit = next_unit(lines, error)) {
		if (unit < 0)
			return unit;
		if (!unit)
			return error_set(error, -EINVAL,
					 "found a NUL byte; a trace is text (blkparse makes that "
					 "from the output of blktrace)");
		length = append(lines, length, unit);
		if (length > TRACE_MAX_LINE_BYTES)
			return error_set(error, -EINVAL,
					 "the line is longer than the limit of %d bytes",
					 TRACE_MAX_LINE_BYTES);
	}
	lines->after_cr = unit == '\r';
	lines->unfinished = unit == END_OF_FILE;
	while (length && lines->text[length - 1] == ' ')
		length--;
	lines->text[length] = '\0';
	*line = lines->text;
	if (!strncmp(*line, BOM_UTF8, strlen(BOM_UTF8)))
		*line += strlen(BOM_UTF8);
	return 1;
}
