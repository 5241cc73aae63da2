/* What commands use to read their options and the server's replies, and to print. */
#include "daemon/ancrctl/command.h"

#include <errno.h>
#include <stdarg.h>
#include <string.h>

#include "daemon/control/protocol.h"
#include "util/log.h"
#include "util/text.h"
#include "util/units.h"

const char *cli_option(const struct cli *cli, const char *name)
{
	const struct cli_option *options = cli->command->options;

	for (size_t i = 0; options && options[i].name; i++)
		if (!strcmp(options[i].name, name))
			return cli->values[i];
	return NULL;
}

int cli_option_duration(const struct cli *cli, const char *name, uint64_t *ns, struct error *error)
{
	const char *text = cli_option(cli, name);

	return text ? cli_parse_duration(name, text, ns, error) : 0;
}

int cli_parse_duration(const char *name, const char *text, uint64_t *ns, struct error *error)
{
	int err = parse_duration(text, ns, error);

	if (!err && *ns < NS_PER_MS)
		err = error_set(error, -EINVAL, "\"%s\" is too short; the least is 1ms", text);
	if (err)
		error_prefix(error, "--%s", name);
	return err;
}

int cli_put_text(json_t *arguments, const char *key, const char *text, struct error *error)
{
	if (text && json_object_set_new(arguments, key, json_string(text)))
		return error_set(error, -EINVAL, "\"%s\" is not valid UTF-8", text);
	return 0;
}

void cli_print_json(const json_t *value)
{
	json_dumpf(value, stdout, JSON_INDENT(2) | CONTROL_JSON_FLAGS);
	putchar('\n');
}

void cli_print_line(const char *format, ...)
{
	char raw[2048];
	char safe[4 * sizeof(raw)];
	va_list args;

	va_start(args, format);
	vsnprintf(raw, sizeof(raw), format, args);
	va_end(args);
	puts(text_escape(safe, sizeof(safe), raw));
}

const char *text_at(const json_t *object, const char *key)
{
	const char *text = json_string_value(json_object_get(object, key));

	return text ? text : "";
}

double number_at(const json_t *object, const char *key)
{
	return json_number_value(json_object_get(object, key));
}

uint64_t integer_at(const json_t *object, const char *key)
{
	return (uint64_t)json_integer_value(json_object_get(object, key));
}

bool true_at(const json_t *object, const char *key)
{
	return json_is_true(json_object_get(object, key));
}

void cli_print_warning(const json_t *result)
{
	const char *warning = json_string_value(json_object_get(result, "warning"));

	if (warning)
		log_warning("%s", warning);
}
