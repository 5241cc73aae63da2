/*
 * A server with TLS answers nothing but STARTTLS and ABORT in the clear, so there is no earlier
 * negotiation for STARTTLS to discard.
 */
#include "daemon/nbd/options.h"

#include "daemon/nbd/protocol.h"

#define LIST_ENTRY_MAX_BYTES (NBD_OPTION_REPLY_HEADER_BYTES + 4 + CONTAINER_NAME_MAX)

/* What is left of an option's data. Reading past its end gives zeroes, and marks it. */
struct reader {
	const uint8_t *next;
	size_t left;
	bool overrun;
};

struct string {
	const uint8_t *bytes;
	size_t length;
};

static struct string read_bytes(struct reader *reader, size_t length)
{
	struct string string = {reader->next, length};

	if (length > reader->left) {
		reader->overrun = true;
		string.length = 0;
	}
	reader->next += string.length;
	reader->left -= string.length;
	return string;
}

static uint16_t read_be16(struct reader *reader)
{
	struct string field = read_bytes(reader, sizeof(uint16_t));

	return field.length ? get_be16(field.bytes) : 0;
}

static uint32_t read_be32(struct reader *reader)
{
	struct string field = read_bytes(reader, sizeof(uint32_t));

	return field.length ? get_be32(field.bytes) : 0;
}

static struct string read_string(struct reader *reader)
{
	return read_bytes(reader, read_be32(reader));
}

static bool string_is(struct string string, const char *text)
{
	return string.length == strlen(text) && memcmp(string.bytes, text, string.length) == 0;
}

static void put_text(uint8_t *at, const char *text)
{
	memcpy(at, text, strlen(text)); /* NOLINT(bugprone-not-null-terminated-result) */
}

static void acknowledge(struct connection *connection)
{
	handshake_reply(&connection->handshake, NBD_REP_ACK, 0);
}

static void refuse(struct connection *connection, uint32_t type, const char *why)
{
	if (connection->handshake.option == NBD_OPT_EXPORT_NAME) /* It has no way to say no. */
		connection_drop(connection, "%s", why);
	else
		put_text(handshake_reply(&connection->handshake, type, strlen(why)), why);
}

/* Refuses the option unless the reader stands exactly at its end. */
static bool check_length(struct connection *connection, const struct reader *reader)
{
	if (!reader->left && !reader->overrun)
		return true;
	refuse(connection, NBD_REP_ERR_INVALID, "the option's length does not match its contents");
	return false;
}

static bool is_choosing(const struct connection *connection)
{
	return connection->handshake.option == NBD_OPT_GO ||
	       connection->handshake.option == NBD_OPT_EXPORT_NAME;
}

/* Or refuses the option and returns NULL. */
static struct export *find_export(struct connection *connection, struct string name)
{
	struct nbd_server *server = connection->server;
	struct export *export =
		exports_find(server->exports, (const char *)name.bytes, name.length);

	if (name.length > NBD_MAX_STRING_BYTES) {
		refuse(connection, NBD_REP_ERR_TOO_BIG, "the export's name is too long");
	} else if (!export) {
		refuse(connection, NBD_REP_ERR_UNKNOWN, "there is no container of that name");
	} else if (!export_admits(export, &connection->peer)) {
		if (connection->handshake.option == NBD_OPT_GO) {
			server->stats->refused++;
			service_complain(server, &connection->client,
					 "was refused: it is not on the container's allow list");
		}
		refuse(connection, NBD_REP_ERR_POLICY,
		       "the client's address is not on the container's allow list");
	} else if (export_describe(export).held) {
		refuse(connection, NBD_REP_ERR_POLICY,
		       "a crash may have lost writes to the container; it is held until ancrctl "
		       "clear-error");
	} else if (is_choosing(connection) && !connection->client.device &&
		   !service_has_place(server, export)) {
		server->stats->refused++;
		refuse(connection, NBD_REP_ERR_POLICY,
		       "the container has too many connections; the last places are kept for others");
	} else {
		return export;
	}
	return NULL;
}

static uint8_t *put_export(uint8_t *at, const struct connection *connection, struct export *export)
{
	struct client_name writer;
	struct export_info info = export_describe(export);
	uint16_t flags = NBD_FLAG_HAS_FLAGS | NBD_FLAG_SEND_FLUSH | NBD_FLAG_SEND_FUA |
			 NBD_FLAG_CAN_MULTI_CONN | NBD_FLAG_SEND_CACHE;

	if (info.read_only || export_has_other_writer(export, &connection->client, &writer))
		flags |= NBD_FLAG_READ_ONLY;
	else
		flags |= NBD_FLAG_SEND_TRIM | NBD_FLAG_SEND_WRITE_ZEROES | NBD_FLAG_SEND_FAST_ZERO;
	if (connection->structured_replies)
		flags |= NBD_FLAG_SEND_DF; /* Every read is answered in one chunk. */
	return put_be16(put_be64(at, info.size_bytes), flags);
}

static void choose(struct connection *connection, struct export *export)
{
	connection->reports_allocation =
		connection->handshake.allocation_serial == export_describe(export).serial;
	if (!connection_attach(connection, export))
		return;
	connection->handshake.step = STEP_TRANSMIT;

	const char *exclusion = session_exclusion(connection->client.session);
	struct error what;

	if (exclusion) {
		error_format(&what, "may only read \"%s\": %s", export_describe(export).name,
			     exclusion);
		service_complain(connection->server, &connection->client, what.message);
	}
}

static void answer_export_name(struct connection *connection, struct reader *data)
{
	struct handshake *handshake = &connection->handshake;
	struct export *export = find_export(connection, read_bytes(data, data->left));
	size_t padding =
		handshake->client_flags & NBD_FLAG_NO_ZEROES ? 0 : NBD_EXPORT_PADDING_BYTES;

	if (!export)
		return;
	memset(put_export(handshake_append(handshake, 8 + 2 + padding), connection, export), 0,
	       padding);
	choose(connection, export);
}

static void answer_abort(struct connection *connection, struct reader *data)
{
	acknowledge(connection);
	connection->handshake.step = STEP_CLOSE;
}

static void answer_list(struct connection *connection, struct reader *data)
{
	if (!check_length(connection, data))
		return;
	connection->handshake.listed_serial = 0;
	connection->handshake.step = STEP_LIST_EXPORTS;
}

void option_continue_list(struct connection *connection)
{
	struct handshake *handshake = &connection->handshake;
	const struct export *export;

	while ((export = exports_after(connection->server->exports, handshake->listed_serial))) {
		struct export_info info = export_describe(export);

		handshake->listed_serial = info.serial;
		if (!export_admits(export, &connection->peer))
			continue;

		uint8_t *at = handshake_reply(handshake, NBD_REP_SERVER, 4 + strlen(info.name));

		put_text(put_be32(at, (uint32_t)strlen(info.name)), info.name);
		if (handshake->output_bytes + LIST_ENTRY_MAX_BYTES > HANDSHAKE_OUTPUT_BYTES)
			return;
	}
	acknowledge(connection);
	handshake->step = STEP_READ_OPTION;
}

static void answer_starttls(struct connection *connection, struct reader *data)
{
	if (!check_length(connection, data))
		return;
	if (connection->client.tls) {
		refuse(connection, NBD_REP_ERR_INVALID, "TLS is already in use");
	} else if (!connection->handshake.needs_tls) {
		refuse(connection, NBD_REP_ERR_POLICY, "this server was started without TLS");
	} else {
		acknowledge(connection);
		connection->handshake.step = STEP_START_TLS;
	}
}

static uint8_t *reply_info(struct connection *connection, enum nbd_info info, size_t length)
{
	return put_be16(handshake_reply(&connection->handshake, NBD_REP_INFO, 2 + length), info);
}

static void describe_sizes(struct connection *connection, uint32_t block_bytes)
{
	uint8_t *at = reply_info(connection, NBD_INFO_BLOCK_SIZE, 3 * sizeof(uint32_t));

	at = put_be32(at, 1);
	at = put_be32(at, block_bytes);
	put_be32(at, REQUEST_MAX_PAYLOAD_BYTES);
}

static void describe_exclusion(struct connection *connection, struct export *export)
{
	struct client_name writer;
	struct error text;

	if (!export_has_other_writer(export, &connection->client, &writer))
		return;
	error_format(&text, "read-only: " EXCLUSION_FORMAT, writer.text);
	put_text(reply_info(connection, NBD_INFO_DESCRIPTION, strlen(text.message)), text.message);
}

static void answer_info_or_go(struct connection *connection, struct reader *data)
{
	struct string name = read_string(data);
	bool wants_name = false, wants_sizes = false;

	for (unsigned count = read_be16(data); count && !data->overrun; count--) {
		uint16_t wanted = read_be16(data);

		wants_name |= wanted == NBD_INFO_NAME;
		wants_sizes |= wanted == NBD_INFO_BLOCK_SIZE;
	}

	struct export *export =
		check_length(connection, data) ? find_export(connection, name) : NULL;

	if (!export)
		return;

	struct export_info info = export_describe(export);

	put_export(reply_info(connection, NBD_INFO_EXPORT, 8 + 2), connection, export);
	if (wants_name)
		put_text(reply_info(connection, NBD_INFO_NAME, strlen(info.name)), info.name);
	if (wants_sizes)
		describe_sizes(connection, info.block_bytes);
	describe_exclusion(connection, export);
	acknowledge(connection);
	if (connection->handshake.option == NBD_OPT_GO)
		choose(connection, export);
}

static void answer_structured_reply(struct connection *connection, struct reader *data)
{
	if (!check_length(connection, data))
		return;
	connection->structured_replies = true;
	acknowledge(connection);
}

static bool queries_match_allocation(struct reader *data, bool listing)
{
	uint32_t count = read_be32(data);
	bool match = listing && !count;

	for (; count && !data->overrun; count--) {
		struct string query = read_string(data);

		match |= string_is(query, NBD_ALLOCATION_CONTEXT) ||
			 (listing && string_is(query, "base:"));
	}
	return match;
}

static void answer_meta_context(struct connection *connection, struct reader *data)
{
	struct handshake *handshake = &connection->handshake;
	bool listing = handshake->option == NBD_OPT_LIST_META_CONTEXT;
	struct string name = read_string(data);
	bool match = queries_match_allocation(data, listing);

	if (!listing && !connection->structured_replies) {
		refuse(connection, NBD_REP_ERR_INVALID, "ask for structured replies first");
		return;
	}

	const struct export *export =
		check_length(connection, data) ? find_export(connection, name) : NULL;

	if (!export)
		return;
	if (match) {
		uint8_t *at = handshake_reply(handshake, NBD_REP_META_CONTEXT,
					      4 + strlen(NBD_ALLOCATION_CONTEXT));

		put_text(put_be32(at, listing ? 0 : NBD_ALLOCATION_CONTEXT_ID),
			 NBD_ALLOCATION_CONTEXT);
		if (!listing)
			handshake->allocation_serial = export_describe(export).serial;
	}
	acknowledge(connection);
}

static void (*const answers[])(struct connection *connection, struct reader *data) = {
	[NBD_OPT_EXPORT_NAME] = answer_export_name,
	[NBD_OPT_ABORT] = answer_abort,
	[NBD_OPT_LIST] = answer_list,
	[NBD_OPT_STARTTLS] = answer_starttls,
	[NBD_OPT_INFO] = answer_info_or_go,
	[NBD_OPT_GO] = answer_info_or_go,
	[NBD_OPT_STRUCTURED_REPLY] = answer_structured_reply,
	[NBD_OPT_LIST_META_CONTEXT] = answer_meta_context,
	[NBD_OPT_SET_META_CONTEXT] = answer_meta_context,
};

void option_answer(struct connection *connection, const uint8_t *data, uint32_t length)
{
	uint32_t option = connection->handshake.option;

	if (option == NBD_OPT_SET_META_CONTEXT) /* Even one that fails replaces the last. */
		connection->handshake.allocation_serial = 0;

	if (connection->handshake.needs_tls && option != NBD_OPT_STARTTLS &&
	    option != NBD_OPT_ABORT)
		refuse(connection, NBD_REP_ERR_TLS_REQD, "this server requires TLS");
	else if (option >= ARRAY_SIZE(answers) || !answers[option])
		refuse(connection, NBD_REP_ERR_UNSUP, "this server does not know the option");
	else if (!data && option != NBD_OPT_ABORT)
		refuse(connection, NBD_REP_ERR_TOO_BIG, "the option is too long");
	else
		answers[option](connection, &(struct reader){.next = data, .left = length});
}
