#include "util/json.h"

#include "util/text.h"

json_t *json_text(const char *text)
{
	char escaped[4096];
	json_t *exact = text ? json_string(text) : json_null();

	return exact ? exact : json_string(text_escape(escaped, sizeof(escaped), text));
}

json_t *json_microseconds(uint64_t ns)
{
	uint64_t us = (ns + NS_PER_US / 2) / NS_PER_US;

	return json_integer((json_int_t)us);
}

json_t *json_with(json_t *object, const char *key, json_t *value)
{
	if (!json_object_set_new(object, key, value))
		return object;
	json_decref(object);
	return NULL;
}

json_t *json_with_item(json_t *array, json_t *item)
{
	if (!json_array_append_new(array, item))
		return array;
	json_decref(array);
	return NULL;
}
