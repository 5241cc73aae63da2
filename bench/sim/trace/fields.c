/* Every trace format reads its numbers here, so all accept and refuse the same spellings. */
#include "bench/sim/trace/fields.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* A spreadsheet keeps six digits of a number with twelve or more, and writes 1.23457E+11. */
#define ROUNDED_ZEROES 6

static bool is_digit(char c)
{
	return c >= '0' && c <= '9';
}

static bool is_blank(char c)
{
	return c == ' ' || c == '\t';
}

static bool separates(char c, char separator)
{
	return separator == ' ' ? is_blank(c) : c == separator;
}

/* Copy what lies between quotes, where "" is one quote. Returns the rest, or NULL if unclosed. */
static const char *copy_quoted(const char *in, char **out)
{
	for (in++; *in; *(*out)++ = *in++)
		if (*in == '"' && *++in != '"')
			return in;
	return NULL;
}

const char *fields_split(struct fields *fields, const char *line, char separator)
{
	char *out = fields->text;

	fields->count = fields->total = 0;
	do {
		char *field = out;

		while (is_blank(*line) && (separator == ' ' || *line != separator))
			line++;
		if (*line == '"' && !(line = copy_quoted(line, &out)))
			return "a quote is not closed; is the file truncated?";
		while (*line && !separates(*line, separator))
			*out++ = *line++;
		while (out > field && is_blank(out[-1]))
			out--;
		*out++ = '\0';
		if (fields->total == FIELDS_MAX)
			return "the line has too many fields";
		fields->items[fields->total++] = field;
		if (*field)
			fields->count = fields->total;
	} while (*line++);
	return NULL;
}

/* A number as it was written: digits, then zeroes, times a power of ten. */
struct decimal {
	uint64_t digits; /* Up to the last that is not 0. */
	long zeroes;
	long exponent;
	bool overflowed;
	bool ambiguous; /* Like 4.000, which is four or four thousand. */
};

static void shift_left(struct decimal *number, long places)
{
	for (; places > 0; places--)
		number->overflowed |= __builtin_mul_overflow(number->digits, 10, &number->digits);
}

static const char *scan_digits(const char *text, struct decimal *number)
{
	for (; is_digit(*text); text++) {
		number->zeroes++;
		if (*text == '0')
			continue;
		shift_left(number, number->zeroes);
		number->zeroes = 0;
		number->overflowed |=
			__builtin_add_overflow(number->digits, *text - '0', &number->digits);
	}
	return text;
}

static bool scan_decimal(const char *text, struct decimal *number)
{
	const char *end = scan_digits(text, number);

	if (end == text)
		return false;
	if (*end == '.') {
		const char *point = end;

		end = scan_digits(point + 1, number);
		number->exponent = point + 1 - end;
		number->ambiguous =
			number->exponent == -3 && point - text <= 3 && *text != '0' && !*end;
	}
	if (*end == 'e' || *end == 'E') {
		const char *power = end + 1 + (end[1] == '+' || end[1] == '-');

		if (!field_is_digits(power) || strlen(power) > 3)
			return false;
		number->exponent += strtol(end + 1, NULL, 10);
		return true;
	}
	return !*end;
}

/* Returns NULL, or what is wrong with the text. */
static const char *read_number(const char *text, uint64_t *value)
{
	struct decimal number = {0};

	if (!scan_decimal(text, &number))
		return *text == '-' ? "is negative" : "is not a whole number in plain digits";
	if (number.ambiguous)
		return "is ambiguous; write it in plain digits";
	if (number.exponent >= ROUNDED_ZEROES)
		return "looks rounded by a spreadsheet; write all its digits";
	if (number.zeroes + number.exponent < 0 && (number.digits || number.overflowed))
		return "is not a whole number";
	shift_left(&number, number.zeroes + number.exponent);
	if (number.overflowed)
		return "is too large";
	*value = number.digits;
	return NULL;
}

int field_number(const char *text, const char *what, uint64_t *value, struct error *error)
{
	if (!*text)
		return error_set(error, -EINVAL, "the %s is missing", what);

	const char *fault = read_number(text, value);

	return fault ? error_set(error, -EINVAL, "the %s \"%.60s\" %s", what, text, fault) : 0;
}

bool field_is_number(const char *text)
{
	uint64_t value;

	return !read_number(text, &value);
}

bool field_is_direction(const char *text)
{
	return !strcasecmp(text, "w") || !strcasecmp(text, "write") || !strcasecmp(text, "r") ||
	       !strcasecmp(text, "read");
}

int field_direction(const char *text, bool *write, struct error *error)
{
	*write = *text == 'w' || *text == 'W';
	if (field_is_direction(text))
		return 0;
	return error_set(error, -EINVAL, "the op \"%.60s\" is neither R nor W", text);
}

bool field_is_digits(const char *text)
{
	return *text && !text[strspn(text, "0123456789")];
}
