/* Parameters are parted and decoded by libnbd's rules, so that we check the files that it uses. */
#include "blkmap/drivers/nbd/uri.h"

#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DEFAULT_PORT 10809

static void decode(char out[PATH_MAX], const char *in, const char *end)
{
	size_t length = 0;

	while (in < end && length < PATH_MAX - 1) {
		if (in[0] == '%' && isxdigit((uint8_t)in[1]) && isxdigit((uint8_t)in[2])) {
			out[length++] = (char)strtol((char[]){in[1], in[2], '\0'}, NULL, 16);
			in += 3;
		} else {
			out[length++] = *in++;
		}
	}
	out[length] = '\0';
}

static const char *find(const char *start, const char *end, char wanted)
{
	const char *found = memchr(start, wanted, end - start);

	return found ? found : end;
}

/* The last of a name counts. A semicolon parts two only where no ampersand follows. */
static void find_parameter(const char *text, const char *name, struct uri_parameter *parameter)
{
	const char *query_end = strchrnul(text, '#');
	const char *end = find(text, query_end, '?');

	while (end < query_end) {
		const char *start = end + 1;
		char found[PATH_MAX];

		end = find(start, query_end, '&');
		if (end == query_end)
			end = find(start, query_end, ';');

		const char *equals = find(start, end, '=');

		decode(found, start, equals);
		if (!strcmp(found, name)) {
			parameter->given = true;
			decode(parameter->value, equals + 1, end);
		}
	}
}

static void parse_authority(struct nbd_uri *uri, const char *host)
{
	const char *user_end = memchr(host, '@', strcspn(host, "/?#"));

	if (user_end)
		host = user_end + 1;

	size_t length = *host == '[' ? strcspn(host, "]") : strcspn(host, ":/?#");

	length += host[length] == ']';
	snprintf(uri->host, sizeof(uri->host), "%.*s", (int)length, host);
	for (char *letter = uri->host; *letter; letter++)
		*letter = (char)tolower((uint8_t)*letter);
	if (host[length] == ':')
		uri->port = (unsigned)strtoul(host + length + 1, NULL, 10);
	if (!uri->port)
		uri->port = DEFAULT_PORT;
}

void nbd_uri_parse(struct nbd_uri *uri, const char *text)
{
	const char *transport = text + strcspn(text, "+:");

	*uri = (struct nbd_uri){
		.tls = !strncmp(text, "nbds", 4),
		.is_tcp = *transport == ':',
		.is_unix = !strncmp(transport, "+unix:", 6),
	};
	parse_authority(uri, strstr(text, "://") + 3);
	find_parameter(text, "socket", &uri->socket);
	find_parameter(text, "tls-certificates", &uri->tls_certificates);
	find_parameter(text, "tls-psk-file", &uri->tls_psk_file);
	find_parameter(text, "tls-hostname", &uri->tls_hostname);
}
