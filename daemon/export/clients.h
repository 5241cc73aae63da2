/*
 * Who an export's clients are. A client is a process on this machine, another host or an attached
 * device, and may have several sessions. It is what `exclusive` admits and what shares a limit.
 */
#pragma once

#include "daemon/export/session.h"

struct client_name {
	char text[128];
};

#define EXCLUSION_FORMAT "the container is exclusive, and %s had it first"

/* "process 4711 (fio)", "10.0.0.7:51234" or "the attached device". It is printable UTF-8. */
struct client_name client_name(const struct export_client *client);

/* Set `pid` and `command`, from a Unix socket. */
void client_identify_process(struct export_client *client, int fd);

/*
 * Whether `exclusive` would keep this client from writing, and if so for whose sake. The client
 * need not have a session.
 */
bool export_has_other_writer(struct export *export, const struct export_client *client,
			     struct client_name *writer);

/* Why `exclusive` keeps it from writing, for as long as it lasts; or NULL. */
const char *session_exclusion(const struct session *session);

/*
 * Hang up on the sessions that `who` names, and count them: a process ID, an address with or
 * without its port, or NULL for all. Their running requests still finish.
 */
struct dismissal {
	unsigned sessions;
	bool device; /* Among them. Its keeper will reconnect it. */
};

struct dismissal export_dismiss(struct export *export, const char *who);

/* Those that have been hung up on in this way, and still have requests running. */
unsigned export_dismissed_sessions(const struct export *export);

/* Over the last second or two. */
struct client_rates {
	double reads_per_s, writes_per_s, read_bytes_per_s, write_bytes_per_s;
};

struct client_rates session_rates(const struct session *session);
