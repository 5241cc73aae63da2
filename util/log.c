/* Each log line is written with one call, so that lines from two threads never mix. */
#include "util/log.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>

#include "util/log_writer.h"
#include "util/text.h"

PRINTF_LIKE(2, 0) static void log_line(const char *level, const char *format, va_list args)
{
	char raw[2048];
	char safe[LOG_LINE_BYTES - 128];
	char line[LOG_LINE_BYTES];

	vsnprintf(raw, sizeof(raw), format, args);
	snprintf(line, sizeof(line), "%.64s: %.16s%s\n", program_invocation_short_name, level,
		 text_escape(safe, sizeof(safe), raw));
	log_writer_put(line);
}

#define DEFINE_LEVEL(name, level)                                                                  \
	void name(const char *format, ...)                                                         \
	{                                                                                          \
		va_list args;                                                                      \
		va_start(args, format);                                                            \
		log_line(level, format, args);                                                     \
		va_end(args);                                                                      \
	}

DEFINE_LEVEL(log_info, "")
DEFINE_LEVEL(log_warning, "warning: ")
DEFINE_LEVEL(log_error, "error: ")
