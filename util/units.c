/* Reads and writes quantities through tables of their units. */
#include "util/units.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DIGITS "0123456789"

struct unit {
	const char *shown;
	const char *spellings; /* Each between bars. */
	uint64_t scale;
};

static const struct unit size_units[] = {
	{"B", "||b|byte|bytes|", 1},	    {"KiB", "|k|kb|ki|kib|", KIB},
	{"MiB", "|m|mb|mi|mib|", MIB},	    {"GiB", "|g|gb|gi|gib|", GIB},
	{"TiB", "|t|tb|ti|tib|", KIB *GIB}, {"PiB", "|p|pb|pi|pib|", MIB *GIB},
	{"EiB", "|e|eb|ei|eib|", GIB *GIB}, {0},
};

static const struct unit time_units[] = {
	{"ns", "|ns|nsec|", 1},
	{"us", "|us|usec|µs|μs|", NS_PER_US},
	{"ms", "|ms|msec|", NS_PER_MS},
	{"s", "||s|sec|secs|second|seconds|", NS_PER_S},
	{"min", "|m|min|mins|minute|minutes|", 60 * NS_PER_S},
	{"h", "|h|hour|hours|", 3600 * NS_PER_S},
	{0},
};

static const char *skip_blanks(const char *text)
{
	return text + strspn(text, " \t");
}

/* Whether `word`, less the blanks around it, is one of `spellings`. */
static bool spelled(const char *spellings, const char *word)
{
	char wanted[16];

	word = skip_blanks(word);
	size_t length = strcspn(word, " \t|");

	if (*skip_blanks(word + length) || length + sizeof("||") > sizeof(wanted))
		return false;
	snprintf(wanted, sizeof(wanted), "|%.*s|", (int)length, word);
	return strcasestr(spellings, wanted);
}

/* `scale` times the fraction that has these digits, rounded down. Fits while scale <= 2^60. */
static uint64_t scale_fraction(const char *digits, size_t count, uint64_t scale)
{
	uint64_t value = 0;

	while (count--)
		value = (value + (unsigned)(digits[count] - '0') * scale) / 10;
	return value;
}

/* In integers throughout, so that large sizes stay exact. */
static bool parse_quantity(const char *text, const struct unit *units, uint64_t *value)
{
	text = skip_blanks(text);

	size_t whole_digits = strspn(text, DIGITS);
	const char *fraction = text + whole_digits + (text[whole_digits] == '.');
	size_t fraction_digits = strspn(fraction, DIGITS);
	size_t count = whole_digits + fraction_digits;

	while (units->scale && !spelled(units->spellings, fraction + fraction_digits))
		units++;
	if (!count || count > 19 || !units->scale)
		return false;

	uint64_t whole = strtoull(text, NULL, 10);
	uint64_t part = scale_fraction(fraction, fraction_digits, units->scale);

	if (whole > (INT64_MAX - part) / units->scale)
		return false;
	*value = whole * units->scale + part;
	return true;
}

int parse_size(const char *text, uint64_t *bytes, struct error *error)
{
	if (parse_quantity(text, size_units, bytes))
		return 0;
	return error_set(error, -EINVAL, "\"%s\" is not a size; write it like 4096, 64k or 1.5G",
			 text);
}

int parse_rate(const char *text, uint64_t *bytes_per_s, struct error *error)
{
	char size[64];
	const char *slash = strchr(text, '/');
	size_t length = slash && spelled("|s|", slash + 1) ? (size_t)(slash - text) : strlen(text);

	snprintf(size, sizeof(size), "%.*s", (int)length, text);
	if (length < sizeof(size) && parse_quantity(size, size_units, bytes_per_s))
		return *bytes_per_s ? 0 : error_set(error, -EINVAL, "it must be more than 0");
	return error_set(error, -EINVAL, "\"%s\" is not a size a second; write it like 180M", text);
}

int parse_duration(const char *text, uint64_t *ns, struct error *error)
{
	if (parse_quantity(text, time_units, ns))
		return 0;
	return error_set(error, -EINVAL, "\"%s\" is not a time; write it like 200us, 8ms or 30s",
			 text);
}

int parse_switch(const char *text, bool *value, struct error *error)
{
	bool on = spelled("|yes|true|on|1|", text);

	if (!on && !spelled("|no|false|off|0|", text))
		return error_set(error, -EINVAL, "\"%s\" is neither yes nor no", text);
	*value = on;
	return 0;
}

bool means_off(const char *text)
{
	struct error ignored;
	bool on;

	return !strcasecmp(text, "none") || (!parse_switch(text, &on, &ignored) && !on);
}

int parse_auto_size(const char *text, uint64_t most, uint64_t *bytes, struct error *error)
{
	if (means_off(text))
		*bytes = 0;
	else if (!strcasecmp(text, "auto"))
		*bytes = SIZE_AUTO;
	else if (parse_size(text, bytes, error))
		return error_set(error, -EINVAL, "\"%s\" is neither auto, off nor a size like 1M",
				 text);
	else if (*bytes > most)
		return error_set(error, -EINVAL, "\"%s\" is more than the limit of %s", text,
				 format_size(most).text);
	return 0;
}

int parse_count(const char *text, uint64_t least, uint64_t most, uint64_t *value,
		struct error *error)
{
	char *end;

	errno = 0;
	uint64_t number = strtoull(text, &end, 10);

	if (!isdigit((uint8_t)*skip_blanks(text)) || errno || *skip_blanks(end) || number < least ||
	    number > most)
		return error_set(error, -EINVAL,
				 "\"%s\" is not a whole number from %" PRIu64 " to %" PRIu64, text,
				 least, most);
	*value = number;
	return 0;
}

int parse_real(const char *text, double least, double most, double *value, struct error *error)
{
	char *end;
	double number = strtod(text, &end);

	if (end == text || *skip_blanks(end) || !(number >= least && number <= most))
		return error_set(error, -EINVAL, "\"%s\" is not a number from %g to %g", text,
				 least, most);
	*value = number;
	return 0;
}

static struct short_text format_quantity(uint64_t value, const struct unit *unit)
{
	struct short_text out;

	while (unit[1].scale && value >= unit[1].scale)
		unit++;

	double scaled = (double)value / (double)unit->scale;

	snprintf(out.text, sizeof(out.text), "%.*g %s", scaled < 999.5 ? 3 : 4, scaled,
		 unit->shown);
	return out;
}

struct short_text format_size(uint64_t bytes)
{
	return format_quantity(bytes, size_units);
}

struct short_text format_duration(uint64_t ns)
{
	return format_quantity(ns, time_units);
}
