/* Cuts a line into fields, and reads the values that every trace format has. */
#pragma once

#include "bench/sim/trace/trace.h"

#define FIELDS_MAX 256
#define FIELDS_SEPARATORS ",;\t| " /* In the order in which they are tried. */

struct fields {
	size_t count; /* Up to the last field that is not empty. */
	size_t total; /* With the empty ones after that. */
	const char *items[FIELDS_MAX];
	char text[TRACE_MAX_LINE_BYTES + 1];
};

/*
 * Fields lose their quotes and the blanks around them. A space as `separator` stands for any run
 * of blanks. Returns NULL, or what is wrong with the line.
 */
const char *fields_split(struct fields *fields, const char *line, char separator);

/* A whole number, also as spreadsheets write it: 4096.0 or 4.096e3. `what` names it in messages. */
int field_number(const char *text, const char *what, uint64_t *value, struct error *error);

/* R, W, Read or Write, in any letter case. */
int field_direction(const char *text, bool *write, struct error *error);

bool field_is_number(const char *text);
bool field_is_direction(const char *text);
bool field_is_digits(const char *text);
