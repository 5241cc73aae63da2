/*
 * libnbd 1.14 checks a server's certificate only if it finds ca-cert.pem in its folder and has a
 * host name. Otherwise it accepts any, without a word; it loads the system's authorities but never
 * consults them. So it is given both, or the connection is known to be unverified.
 */
#include "blkmap/drivers/nbd/tls.h"

#include <gnutls/x509.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct authority_path {
	char text[PATH_MAX + sizeof("/ca-cert.pem")];
};

static struct authority_path authority_path(const struct remote_tls *tls)
{
	struct authority_path path;

	snprintf(path.text, sizeof(path.text), "%s/ca-cert.pem", tls->folder);
	return path;
}

static int check_authority(const struct remote_tls *tls, struct error *error)
{
	if (!access(authority_path(tls).text, R_OK))
		return 0;
	return error_set(
		error, -errno,
		"cannot read %s: %m; put there the certificate of the authority that signed "
		"the server's",
		authority_path(tls).text);
}

static bool try_folder(struct remote_tls *tls, const char *parent, const char *folder)
{
	snprintf(tls->folder, sizeof(tls->folder), "%s/%s", parent, folder);
	if (access(authority_path(tls).text, R_OK))
		*tls->folder = '\0';
	return *tls->folder;
}

/* Where libnbd looks if no folder is named: see nbd_set_tls_certificates(3). */
static bool find_usual_folder(struct remote_tls *tls)
{
	const char *home = getenv("HOME");

	if (!geteuid() || !home)
		return try_folder(tls, "/etc", "pki/libnbd");
	return try_folder(tls, home, ".pki/libnbd") || try_folder(tls, home, ".config/pki/libnbd");
}

/* Returns how many there are. */
static unsigned print_system_authorities(FILE *file)
{
	gnutls_x509_trust_list_t list;
	gnutls_x509_trust_list_iter_t next = NULL;
	gnutls_x509_crt_t authority;
	gnutls_datum_t pem;
	unsigned count = 0;

	if (gnutls_x509_trust_list_init(&list, 0))
		return 0;
	gnutls_x509_trust_list_add_system_trust(list, 0, 0);
	while (!gnutls_x509_trust_list_iter_get_ca(list, &next, &authority)) {
		if (!gnutls_x509_crt_export2(authority, GNUTLS_X509_FMT_PEM, &pem)) {
			count += fwrite(pem.data, pem.size, 1, file) == 1;
			gnutls_free(pem.data);
		}
		gnutls_x509_crt_deinit(authority);
	}
	gnutls_x509_trust_list_iter_deinit(next);
	gnutls_x509_trust_list_deinit(list, true);
	return count;
}

static int copy_system_authorities(struct remote_tls *tls, struct error *error)
{
	const char *parent = getenv("TMPDIR") ? getenv("TMPDIR") : P_tmpdir;

	snprintf(tls->folder, sizeof(tls->folder), "%s/ancr-authorities-XXXXXX", parent);
	tls->temporary = mkdtemp(tls->folder);

	FILE *file = tls->temporary ? fopen(authority_path(tls).text, "wxe") : NULL;
	unsigned count = file ? print_system_authorities(file) : 0;

	if (!file || fclose(file))
		return error_set(error, -errno,
				 "cannot copy the system's authorities to %s: %m; set TMPDIR, or "
				 "name an authority with tls-certificates",
				 parent);
	if (!count)
		return error_set(error, -ENOKEY,
				 "the system has no authorities to verify the server by; install "
				 "ca-certificates, or name one with tls-certificates");
	return 0;
}

/*
 * libnbd 1.14 takes a host name only from a TCP connection, and keeps it if that fails. Asked for a
 * port that has no number, it fails before it looks up the host or opens a socket.
 */
static void set_host_name(struct nbd_handle *nbd, const char *host)
{
	nbd_aio_connect_tcp(nbd, host, "no port");
}

static const char *expected_host(const struct nbd_uri *uri)
{
	if (!uri->is_tcp && *uri->tls_hostname.value)
		return uri->tls_hostname.value;
	return *uri->host && (uri->is_tcp || uri->is_unix) ? uri->host : "localhost";
}

static int use_certificates(struct remote_tls *tls, struct nbd_handle *nbd,
			    const struct nbd_uri *uri, const char *named, bool must_verify,
			    struct error *error)
{
	int err = 0;

	if (named) {
		snprintf(tls->folder, sizeof(tls->folder), "%s", named);
		err = check_authority(tls, error);
	} else if (!find_usual_folder(tls) && must_verify) {
		err = copy_system_authorities(tls, error);
	}
	tls->use = TLS_UNVERIFIED;
	if (err || !*tls->folder)
		return err;
	if (nbd_set_tls_certificates(nbd, tls->folder) < 0)
		return error_set(error, -ENOTSUP, "%s", nbd_get_error());
	if (!named && !must_verify && !uri->is_tcp)
		return 0;

	tls->use = TLS_VERIFIED;
	tls->host = expected_host(uri);
	if (!uri->is_tcp)
		set_host_name(nbd, tls->host);
	return 0;
}

/* Only a server that has the key can finish the handshake. */
static int use_shared_key(struct remote_tls *tls, struct nbd_handle *nbd, const char *path,
			  struct error *error)
{
	if (access(path, R_OK))
		return error_set(error, -errno, "cannot read %s: %m", path);
	if (nbd_set_tls_psk_file(nbd, path) < 0)
		return error_set(error, -ENOTSUP, "%s", nbd_get_error());
	tls->use = TLS_VERIFIED;
	return 0;
}

static const char *choose(const struct uri_parameter *parameter, const char *setting)
{
	return parameter->given ? parameter->value : setting;
}

int remote_tls_prepare(struct remote_tls *tls, struct nbd_handle *nbd, const struct nbd_uri *uri,
		       const struct device_config *config, struct error *error)
{
	const char *keys = choose(&uri->tls_psk_file, config->tls_psk);
	const char *folder = choose(&uri->tls_certificates, config->tls_certificates);

	if (!uri->tls && config->tls_verify)
		return error_set(error, -EINVAL,
				 "%s does not use TLS, so tls-verify cannot verify it; begin it "
				 "with nbds in place of nbd",
				 config->source);
	if (!uri->tls) {
		tls->use = keys || folder ? TLS_KEYS_UNUSED : TLS_NONE;
		return 0;
	}
	if (keys)
		return use_shared_key(tls, nbd, keys, error);
	return use_certificates(tls, nbd, uri, folder, config->tls_verify, error);
}

int remote_tls_confirm(const struct remote_tls *tls, struct nbd_handle *nbd, struct error *error)
{
	if (!tls->host)
		return 0;

	char *uri = nbd_get_uri(nbd);
	bool had_host = uri && !strncmp(uri, "nbds://", 7);

	free(uri);
	if (!had_host || nbd_get_tls_verify_peer(nbd) <= 0)
		return error_set(error, -ENOTSUP,
				 "libnbd has not checked the server's certificate; use an nbds:// "
				 "source without tls-verify-peer, or tls-psk");
	return check_authority(tls, error); /* It may have been removed meanwhile. */
}

void remote_tls_advise(const struct remote_tls *tls, const struct nbd_uri *uri, struct error *error)
{
	struct error cause = *error;

	if (!tls->host ||
	    !strstr(cause.message, gnutls_strerror(GNUTLS_E_CERTIFICATE_VERIFICATION_ERROR)))
		return;
	error_format(error, "%s; the server needs a current certificate for \"%s\"%s, signed by %s",
		     cause.message, tls->host,
		     uri->is_tcp ? "" : " (tls-hostname= in the URI gives another name)",
		     tls->temporary ? "one of the system's authorities, or one that "
				      "tls-certificates names"
				    : authority_path(tls).text);
}

void remote_tls_release(struct remote_tls *tls)
{
	if (!tls->temporary)
		return;
	unlink(authority_path(tls).text);
	rmdir(tls->folder);
}
