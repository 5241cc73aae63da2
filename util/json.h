/* Small additions to jansson. Like its own functions, these pass a NULL on as a failure. */
#pragma once

#include <jansson.h>

#include "util/base.h"

/* A string of any bytes: exact if it is valid UTF-8, and otherwise escaped. Null for NULL. */
json_t *json_text(const char *text);

/* Whole microseconds, to the nearest. */
json_t *json_microseconds(uint64_t ns);

/*
 * Both take over both values, and return the first, or NULL if either is NULL or memory is short.
 */
json_t *json_with(json_t *object, const char *key, json_t *value);
json_t *json_with_item(json_t *array, json_t *item);
