/* Linked ahead of the library, these take the place of its functions. */
#include "tests/rig/log.h"

#include <stdarg.h>
#include <stdio.h>

#include "util/log.h"

unsigned logged_errors;
bool tracing;

static void print(const char *format, va_list args)
{
	if (tracing) {
		vfprintf(stderr, format, args);
		fputc('\n', stderr);
	}
}

void trace(const char *format, ...)
{
	va_list args;

	va_start(args, format);
	print(format, args);
	va_end(args);
}

void log_info(const char *format, ...) __attribute__((alias("trace")));
void log_warning(const char *format, ...) __attribute__((alias("trace")));

void log_error(const char *format, ...)
{
	va_list args;

	logged_errors++;
	va_start(args, format);
	print(format, args);
	va_end(args);
}
