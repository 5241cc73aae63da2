/*
 * Sizes, times and switches as people write them. The parsers ignore letter case and blanks
 * around the number, and return 0, or -EINVAL with a message that quotes the text.
 */
#pragma once

#include "util/error.h"

/* "4096", "64k", "1.5G", "2 GiB", "2gb": all are powers of 1024, and below 2^63. */
int parse_size(const char *text, uint64_t *bytes, struct error *error);

/* A size above 0, with or without "/s". */
int parse_rate(const char *text, uint64_t *bytes_per_s, struct error *error);

/* "200us", "8ms", "30s", "5min", "1h". A bare number counts seconds. */
int parse_duration(const char *text, uint64_t *ns, struct error *error);

/* yes/no, true/false, on/off, 1/0. */
int parse_switch(const char *text, bool *value, struct error *error);

/* "none", or any switch that is off. */
bool means_off(const char *text);

/* A size up to `most`, 0 for "off", or SIZE_AUTO for "auto". */
#define SIZE_AUTO UINT64_MAX
int parse_auto_size(const char *text, uint64_t most, uint64_t *bytes, struct error *error);

/* A whole decimal number from `least` to `most`. */
int parse_count(const char *text, uint64_t least, uint64_t most, uint64_t *value,
		struct error *error);

/* A finite number from `least` to `most`. */
int parse_real(const char *text, double least, double most, double *value, struct error *error);

/* Returned by value, for use within one expression: printf("%s", format_size(bytes).text). */
struct short_text {
	char text[24];
};

struct short_text format_size(uint64_t bytes);	/* "1.5 GiB" */
struct short_text format_duration(uint64_t ns); /* "8.25 ms" */
