#include "daemon/control/client_sample.h"

#include <string.h>

#include "util/json.h"

struct client_sample client_sample(const struct volume *volume, const struct export_client *client)
{
	struct client_sample sample = {
		.client = *client,
		.read_only =
			volume->container->settings.read_only || session_exclusion(client->session),
		.connected_ns = loop_now_ns(&volume->server->loop) - client->connected_at_ns,
		.rates = session_rates(client->session),
	};

	memcpy(sample.container, volume->container->name, sizeof(sample.container));
	return sample;
}

json_t *client_sample_to_json(const struct client_sample *sample)
{
	const struct export_client *client = &sample->client;
	const struct client_rates *rates = &sample->rates;

	return json_pack("{ss so ss so so sb sb sb so sI sf sf sf sf}", "name",
			 client_name(client).text, "container", json_text(sample->container),
			 "address", client->address.text, "pid",
			 client->pid ? json_integer(client->pid) : json_null(), "command",
			 json_text(*client->command ? client->command : NULL), "attached",
			 client->device, "tls", client->tls, "read_only", sample->read_only,
			 "connected_us", json_microseconds(sample->connected_ns), "requests",
			 (json_int_t)client->requests, "reads_per_s", rates->reads_per_s,
			 "writes_per_s", rates->writes_per_s, "read_bytes_per_s",
			 rates->read_bytes_per_s, "write_bytes_per_s", rates->write_bytes_per_s);
}
