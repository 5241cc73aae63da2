/* The compressors hide behind fopencookie(), so that writers see a plain stream. */
#include "daemon/ancrctl/output.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <zlib.h>
#include <zstd.h>

#include "util/file.h"
#include "util/overwrite.h"

#define HEADER_BYTES (sizeof(TRACE_HEADER) - 1)

struct zstd_file {
	int fd;
	ZSTD_CCtx *context;
};

static bool zstd_feed(struct zstd_file *zstd, const char *data, size_t length,
		      ZSTD_EndDirective directive)
{
	char chunk[64 * KIB];
	ZSTD_inBuffer input = {data, length, 0};
	size_t pending;

	do {
		ZSTD_outBuffer output = {chunk, sizeof(chunk), 0};

		pending = ZSTD_compressStream2(zstd->context, &output, &input, directive);
		if (ZSTD_isError(pending) || file_write(zstd->fd, chunk, output.pos))
			return false;
	} while (directive == ZSTD_e_end ? pending > 0 : input.pos < input.size);
	return true;
}

static ssize_t zstd_write(void *cookie, const char *data, size_t length)
{
	return zstd_feed(cookie, data, length, ZSTD_e_continue) ? (ssize_t)length : 0;
}

static int zstd_close(void *cookie)
{
	struct zstd_file *zstd = cookie;
	bool ended = zstd_feed(zstd, "", 0, ZSTD_e_end);
	bool closed = !close(zstd->fd);

	ZSTD_freeCCtx(zstd->context);
	free(zstd);
	return ended && closed ? 0 : EOF;
}

static FILE *open_zstd(int fd)
{
	struct zstd_file *zstd = calloc(1, sizeof(*zstd));
	FILE *stream = NULL;

	if (!zstd)
		return NULL;
	zstd->context = ZSTD_createCCtx();
	zstd->fd = fd;
	if (zstd->context)
		stream = fopencookie(
			zstd, "w",
			(cookie_io_functions_t){.write = zstd_write, .close = zstd_close});
	if (stream)
		return stream;
	ZSTD_freeCCtx(zstd->context);
	free(zstd);
	return NULL;
}

static ssize_t gzip_write(void *cookie, const char *data, size_t length)
{
	return (ssize_t)gzfwrite(data, 1, length, cookie);
}

static int gzip_close(void *cookie)
{
	return gzclose(cookie) == Z_OK ? 0 : EOF;
}

/* At the fastest level, to keep up with the server. */
static FILE *open_gzip(int fd)
{
	gzFile gzip = gzdopen(fd, "w1");
	FILE *stream = gzip ? fopencookie(gzip, "w",
					  (cookie_io_functions_t){.write = gzip_write,
								  .close = gzip_close})
			    : NULL;

	if (gzip && !stream)
		gzclose(gzip);
	return stream;
}

static bool is_zstd_trace(const char *head, size_t size_bytes)
{
	char text[HEADER_BYTES] = "";
	ZSTD_DCtx *context = ZSTD_createDCtx();

	if (context)
		ZSTD_decompressStream(context, &(ZSTD_outBuffer){text, sizeof(text), 0},
				      &(ZSTD_inBuffer){head, size_bytes, 0});
	ZSTD_freeDCtx(context);
	return !memcmp(text, TRACE_HEADER, HEADER_BYTES);
}

static bool is_gzip_trace(const char *head, size_t size_bytes)
{
	const int expect_gzip_header = 16;
	char text[HEADER_BYTES] = "";
	z_stream gzip = {.next_in = (Bytef *)head,
			 .avail_in = (uInt)size_bytes,
			 .next_out = (Bytef *)text,
			 .avail_out = sizeof(text)};

	if (inflateInit2(&gzip, MAX_WBITS + expect_gzip_header) != Z_OK)
		return false;
	inflate(&gzip, Z_SYNC_FLUSH);
	inflateEnd(&gzip);
	return !memcmp(text, TRACE_HEADER, HEADER_BYTES);
}

/* Being compressed is not enough: so are backups of disks. */
static bool is_trace(const char *head, size_t size_bytes)
{
	return !strncmp(head, TRACE_HEADER, HEADER_BYTES) || is_zstd_trace(head, size_bytes) ||
	       is_gzip_trace(head, size_bytes);
}

static const struct file_kind trace_kind = {.name = "trace", .mode = 0666, .matches = is_trace};

int output_open(const char *path, FILE **stream, struct error *error)
{
	const char *suffix = strrchr(path, '.');
	bool standard = !strcmp(path, "-");
	int fd = standard ? dup(STDOUT_FILENO) : overwrite_open(path, &trace_kind, error);

	if (fd < 0 && !standard)
		return fd;
	if (suffix && !strcmp(suffix, ".zst"))
		*stream = open_zstd(fd);
	else if (suffix && !strcmp(suffix, ".gz"))
		*stream = open_gzip(fd);
	else
		*stream = fdopen(fd, "w");
	/* The program ends after a failure, which closes the descriptor. */
	return *stream ? 0 : error_set(error, -EIO, "cannot write %s: %m", path);
}
