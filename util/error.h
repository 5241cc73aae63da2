/*
 * The message that goes with a failure in setup or administration. It names the object, the
 * cause and the remedy, and is shown once, by whoever handles the failure.
 */
#pragma once

#include "util/base.h"

struct error {
	char message[1024];
};

void error_format(struct error *error, const char *format, ...) PRINTF_LIKE(2, 3);

/*
 * Fill in the message and yield `err`, a negative errno: `return error_set(error, -EINVAL, ...)`.
 */
#define error_set(error, err, ...) (error_format(error, __VA_ARGS__), (err))

/* Put the place in front of the message: "place: message". */
void error_prefix(struct error *error, const char *format, ...) PRINTF_LIKE(2, 3);
