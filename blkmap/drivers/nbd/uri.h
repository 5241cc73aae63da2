/* The parts of an NBD URI that libnbd acts on but does not tell. It is not validated here. */
#pragma once

#include <limits.h>

#include "util/base.h"

/* A parameter that is absent is not `given`. */
struct uri_parameter {
	bool given;
	char value[PATH_MAX];
};

struct nbd_uri {
	bool tls, is_tcp, is_unix;
	char host[256]; /* As spelled, in lower case. May be empty. */
	unsigned port;
	struct uri_parameter socket, tls_certificates, tls_psk_file, tls_hostname;
};

/* `text` starts with a scheme and "://". */
void nbd_uri_parse(struct nbd_uri *uri, const char *text);
