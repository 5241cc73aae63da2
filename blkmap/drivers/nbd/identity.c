/* An identity is "nbd:PLACE/EXPORT", or its digest if that is too long. */
#include "blkmap/drivers/nbd/identity.h"

#include <gnutls/crypto.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

#define SHA256_BYTES 32

static bool is_localhost(const struct nbd_uri *uri, const union socket_address *peer)
{
	if (!peer->any.sa_family) /* It hung up before we could ask. */
		return !strcmp(uri->host, "127.0.0.1") || !strcmp(uri->host, "[::1]");
	if (peer->any.sa_family == AF_INET6)
		return IN6_IS_ADDR_LOOPBACK(&peer->ipv6.sin6_addr);
	return peer->any.sa_family == AF_INET &&
	       ntohl(peer->ipv4.sin_addr.s_addr) == INADDR_LOOPBACK;
}

/* Another machine goes by the name in the URI, which outlasts its address. */
static void describe_place(const struct nbd_uri *uri, const union socket_address *peer,
			   char place[PATH_MAX])
{
	/* The port lies at the same place in both families. */
	unsigned port = peer->any.sa_family ? ntohs(peer->ipv4.sin_port) : uri->port;

	if (!uri->is_unix)
		snprintf(place, PATH_MAX, "%s:%u",
			 is_localhost(uri, peer) ? "localhost" : uri->host, port);
	else if (!realpath(uri->socket.value, place))
		memcpy(place, uri->socket.value, PATH_MAX);
}

static void digest(const char *text, char hex[2 * SHA256_BYTES + 1])
{
	uint8_t hash[SHA256_BYTES] = {0};

	gnutls_hash_fast(GNUTLS_DIG_SHA256, text, strlen(text), hash);
	for (size_t i = 0; i < sizeof(hash); i++)
		snprintf(hex + 2 * i, 3, "%02x", hash[i]);
}

void nbd_identify(const struct nbd_uri *uri, const union socket_address *peer, const char *export,
		  char identity[SOURCE_IDENTITY_BYTES])
{
	char place[PATH_MAX], whole[3 * PATH_MAX];

	describe_place(uri, peer, place);

	int length = snprintf(whole, sizeof(whole), "nbd:%s/%s", place, export);

	if (length < SOURCE_IDENTITY_BYTES)
		memcpy(identity, whole, length + 1);
	else
		digest(whole, identity);
}

/* A name in the abstract socket namespace has one holder, and is freed if that holder dies. */
int nbd_claim(const char *identity, struct error *error)
{
	struct sockaddr_un name = {.sun_family = AF_UNIX, .sun_path = "\0ancr-backend-"};
	int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
	int err;

	digest(identity, strchr(name.sun_path + 1, '\0'));
	if (fd >= 0 && bind(fd, (struct sockaddr *)&name, sizeof(name)) == 0)
		return fd;

	if (errno == EADDRINUSE)
		err = error_set(
			error, -EBUSY,
			"%s is in use by another ancrd or another backend; stop that server, or "
			"define the backend once",
			identity);
	else
		err = error_set(error, -errno, "cannot lock %s: %m", identity);
	if (fd >= 0)
		close(fd);
	return err;
}

int nbd_mark_reader(const char *identity)
{
	char name[SOURCE_IDENTITY_BYTES + sizeof("reader of ")];
	struct error ignored;

	snprintf(name, sizeof(name), "reader of %s", identity);
	return nbd_claim(name, &ignored);
}
