/* `ancrctl trace`: turns the server's stream of requests into ancr-sim's native CSV. */
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <sys/socket.h>

#include "daemon/ancrctl/commands.h"
#include "daemon/ancrctl/output.h"
#include "daemon/control/protocol.h"
#include "policy/policy.h"
#include "util/log.h"
#include "util/table.h"
#include "util/units.h"

#define NAP_NS (100 * NS_PER_MS)
#define US_PER_S ((json_int_t)1000000)

struct recording {
	struct client *client;
	const char *path;
	FILE *file;
	uint64_t ends_ns;
	uint64_t cache_bytes, block_bytes;
	json_t *containers; /* All that the numbers have stood for. */
	json_t *places;	    /* In that array, by number and name. */
	json_t *summary;    /* Once the server has sent its last line. */
};

static int cannot_write(const struct recording *recording, struct error *error)
{
	return error_set(error, -EIO, "cannot write %s: %s", recording->path, strerror(errno));
}

static int write_request(struct recording *recording, json_t *line, struct error *error)
{
	const char *op;
	json_int_t container, offset, length, us;

	if (json_unpack(line, "[sIIII]", &op, &container, &offset, &length, &us))
		return error_set(error, -EPROTO, "the server's trace makes no sense");
	if (fprintf(recording->file, "%s,%lld,%lld,%lld,%lld.%06lld\n", op, container, offset,
		    length, us / US_PER_S, us % US_PER_S) < 0)
		return cannot_write(recording, error);
	return 0;
}

static void note_container(struct recording *recording, json_t *container)
{
	char key[1024];

	snprintf(key, sizeof(key), "%" PRIu64 " %s", integer_at(container, "number"),
		 text_at(container, "name"));

	const json_t *place = json_object_get(recording->places, key);

	if (place) {
		json_array_set(recording->containers, json_integer_value(place), container);
		return;
	}
	json_object_set_new(recording->places, key,
			    json_integer((json_int_t)json_array_size(recording->containers)));
	json_array_append(recording->containers, container);
}

static int start_file(struct recording *recording, struct error *error)
{
	int err = output_open(recording->path, &recording->file, error);

	if (err)
		return err;
	if (fputs(TRACE_HEADER, recording->file) < 0 || fflush(recording->file))
		return cannot_write(recording, error);
	return 0;
}

/* The first legend says that the server is recording; until then an old file is left alone. */
static int take_legend(struct recording *recording, const json_t *legend, struct error *error)
{
	json_t *container;
	size_t i;

	recording->cache_bytes = integer_at(legend, "cache_bytes");
	recording->block_bytes = integer_at(legend, "block_bytes");
	json_array_foreach (json_object_get(legend, "containers"), i, container)
		note_container(recording, container);
	return recording->file ? 0 : start_file(recording, error);
}

static int take_line(struct recording *recording, uint64_t wait_ns, struct error *error)
{
	json_t *line;
	int err = client_receive(recording->client, wait_ns, &line, error);

	if (err)
		return err;
	if (json_object_get(line, "ok"))
		return client_unwrap(line, &recording->summary, error);
	if (json_is_array(line) && recording->file)
		err = write_request(recording, line, error);
	else
		err = take_legend(recording, line, error);
	json_decref(line);
	return err;
}

static int follow(struct recording *recording, struct error *error)
{
	int err = 0;

	for (uint64_t now_ns = client_now_ns();
	     !err && !recording->summary && !client_interrupted() && now_ns < recording->ends_ns;
	     now_ns = client_now_ns()) {
		err = take_line(recording, min_u64(NAP_NS, recording->ends_ns - now_ns), error);
		if (err == -ETIMEDOUT)
			err = fflush(recording->file) ? cannot_write(recording, error) : 0;
	}
	if (!err && recording->summary)
		log_warning("the server is stopping, so the trace ends here");
	shutdown(recording->client->fd, SHUT_WR);
	while (!err && !recording->summary)
		err = take_line(recording, recording->client->timeout_ns, error);
	return err;
}

static int record(struct recording *recording, uint64_t duration_ns, struct error *error)
{
	int err = client_send(recording->client, "trace", json_object(), error);

	client_catch_signals();
	if (!err)
		err = take_line(recording, recording->client->timeout_ns, error);
	if (!err && !recording->file)
		err = error_set(error, -EPROTO, "the server's trace makes no sense");
	if (!err) {
		log_info("recording to %s; Ctrl-C ends it", recording->path);
		recording->ends_ns = duration_ns ? client_now_ns() + duration_ns : UINT64_MAX;
		err = follow(recording, error);
	}
	if (recording->file && fclose(recording->file) && !err)
		err = cannot_write(recording, error);
	return err;
}

/* ancr-sim wants a cost for every number up to the highest. */
static void print_latencies(FILE *out, const json_t *containers)
{
	uint64_t latencies_us[KEY_MAX_CONTAINERS] = {0}, highest = 0;
	const json_t *container;
	size_t i;

	json_array_foreach (containers, i, container) {
		uint64_t number = min_u64(integer_at(container, "number"), KEY_MAX_CONTAINERS - 1);

		latencies_us[number] = integer_at(container, "read_latency_us");
		highest = max_u64(highest, number);
	}
	for (uint64_t number = 0; number <= highest; number++)
		fprintf(out, "%s%" PRIu64 "us", number ? "," : "",
			max_u64(1, latencies_us[number]));
}

static bool needs_no_quotes(const char *path)
{
	while (isalnum((uint8_t)*path) || (*path && strchr("/._-", *path)))
		path++;
	return !*path;
}

static void print_summary(FILE *out, const struct recording *recording)
{
	struct table *table = table_create();
	const json_t *container;
	size_t i;

	fprintf(out, "Recorded %" PRIu64 " requests in %s.\n\n",
		integer_at(recording->summary, "requests"),
		format_duration(integer_at(recording->summary, "elapsed_us") * NS_PER_US).text);
	table_number_column(table, "NUMBER");
	table_text_column(table, "CONTAINER");
	table_number_column(table, "LATENCY");
	json_array_foreach (recording->containers, i, container) {
		table_cell(table, "%" PRIu64, integer_at(container, "number"));
		table_cell(table, "%s", text_at(container, "name"));
		table_cell(
			table, "%s",
			format_duration(integer_at(container, "read_latency_us") * NS_PER_US).text);
	}
	table_finish(table, out);
	fprintf(out,
		"\nTo replay it with this cache and these latencies:\n"
		"  ancr-sim run --trace %s --policy ancr,lru \\\n"
		"      --cache %" PRIu64 "K --block-size %" PRIu64 "K --latency ",
		needs_no_quotes(recording->path) ? recording->path : "FILE",
		recording->cache_bytes / KIB, recording->block_bytes / KIB);
	print_latencies(out, recording->containers);
	fputc('\n', out);
}

static void report(const struct cli *cli, struct recording *recording)
{
	FILE *out = strcmp(recording->path, "-") != 0 ? stdout : stderr;
	uint64_t dropped = integer_at(recording->summary, "dropped");

	if (cli->json) {
		json_object_set(recording->summary, "containers", recording->containers);
		json_dumpf(recording->summary, out, JSON_INDENT(2) | CONTROL_JSON_FLAGS);
		fputc('\n', out);
	} else {
		print_summary(out, recording);
	}
	if (dropped)
		log_warning(
			"dropped %" PRIu64
			" requests that came faster than they could be written; the trace has gaps",
			dropped);
}

static int run_trace(struct cli *cli, struct error *error)
{
	struct recording recording = {.client = &cli->client, .path = cli_option(cli, "output")};
	uint64_t duration_ns = 0;

	if (!recording.path || !*recording.path)
		return error_set(error, -EINVAL, "say where to: ancrctl trace --output FILE");

	int err = cli_option_duration(cli, "duration", &duration_ns, error);

	if (!err)
		err = client_greet(&cli->client, error);
	if (err)
		return err;
	recording.containers = json_array();
	recording.places = json_object();
	err = record(&recording, duration_ns, error);
	if (!err)
		report(cli, &recording);
	json_decref(recording.containers);
	json_decref(recording.places);
	json_decref(recording.summary);
	return err;
}

const struct cli_command trace_command = {
	.name = "trace",
	.usage = "--output FILE [--duration TIME]",
	.summary = "Record clients' reads and writes for ancr-sim",
	.details = "The trace holds places and times, never data. Containers appear in it as "
		   "numbers, which are named at the end. The server does not wait for a slow "
		   "writer: requests are dropped, and their count is reported.",
	.examples = "  ancrctl trace --output monday.csv.zst --duration 60s\n"
		    "  ancrctl trace --output - | head\n",
	.options =
		(const struct cli_option[]){
			{"output", "FILE", "CSV; .zst and .gz compress; - is standard output", 'o'},
			{"duration", "TIME", "end after this long, rather than at Ctrl-C", 'd'},
			{0},
		},
	.run = run_trace,
};
