/*
 * Wraps libzstd and zlib. A compressed file may hold several frames, and must end where one
 * does: that is how truncation is noticed. libarchive could unpack it too, but would not check
 * gzip's CRC.
 */
#include "bench/sim/trace/stream.h"

#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <zlib.h>
#include <zstd.h>

struct codec {
	const char *name;
	const char *magic;
	/* Consume some input and return the bytes produced. NULL if we cannot unpack this kind. */
	ssize_t (*unpack)(struct stream *stream, char *out, size_t size, struct error *error);
};

struct stream {
	struct stream_input *source;
	struct stream_input from_file;
	FILE *file;
	uint64_t file_bytes; /* 0 if unknown. */
	uint64_t read_bytes;
	const struct codec *codec; /* NULL until the first bytes have arrived. */
	bool inside_frame;
	ZSTD_DStream *zstd;
	z_stream gzip;
	size_t start, end; /* What is left of `input`. */
	uint8_t input[64 * KIB];
};

static ssize_t unpack_plain(struct stream *stream, char *out, size_t size, struct error *error)
{
	size = min_u64(size, stream->end - stream->start);
	memcpy(out, stream->input + stream->start, size);
	stream->start += size;
	return (ssize_t)size;
}

static ssize_t unpack_zstd(struct stream *stream, char *out, size_t size, struct error *error)
{
	ZSTD_inBuffer from = {stream->input, stream->end, stream->start};
	ZSTD_outBuffer to = {out, size, 0};

	if (!stream->zstd && !(stream->zstd = ZSTD_createDStream()))
		return error_set(error, -ENOMEM, "out of memory");

	size_t result = ZSTD_decompressStream(stream->zstd, &to, &from);

	if (ZSTD_isError(result))
		return error_set(error, -EINVAL, "the zstd data is damaged (%s)",
				 ZSTD_getErrorName(result));
	stream->start = from.pos;
	stream->inside_frame = result != 0;
	return (ssize_t)to.pos;
}

static ssize_t unpack_gzip(struct stream *stream, char *out, size_t size, struct error *error)
{
	const int expect_gzip_header = 16;
	z_stream *gzip = &stream->gzip;

	if (!gzip->state && inflateInit2(gzip, MAX_WBITS + expect_gzip_header) != Z_OK)
		return error_set(error, -ENOMEM, "out of memory");
	gzip->next_in = stream->input + stream->start;
	gzip->avail_in = (uInt)(stream->end - stream->start);
	gzip->next_out = (Bytef *)out;
	gzip->avail_out = (uInt)size;

	int result = inflate(gzip, Z_NO_FLUSH);

	if (result != Z_OK && result != Z_STREAM_END && result != Z_BUF_ERROR)
		return error_set(error, -EINVAL, "the gzip data is damaged (%s)",
				 gzip->msg ? gzip->msg : zError(result));
	stream->start = stream->end - gzip->avail_in;
	stream->inside_frame = result != Z_STREAM_END;
	if (result == Z_STREAM_END)
		inflateReset(gzip);
	return (ssize_t)(size - gzip->avail_out);
}

static const struct codec codecs[] = {
	{"zstd", "\x28\xb5\x2f\xfd", unpack_zstd},
	{"zstd", "\x50\x2a\x4d\x18", unpack_zstd}, /* The skippable frame that pzstd puts first. */
	{"gzip", "\x1f\x8b", unpack_gzip},
	{"xz", "\xfd\x37\x7a\x58\x5a", NULL},
	{"bzip2", "BZh9", NULL},
	{"zip", "PK\x03\x04", NULL},
	{"plain", "", unpack_plain},
};

static const struct codec *find_codec(const uint8_t *bytes, size_t size)
{
	const struct codec *codec = codecs;

	while (size < strlen(codec->magic) ||
	       memcmp(bytes, codec->magic, strlen(codec->magic)) != 0)
		codec++;
	return codec;
}

static ssize_t read_file(struct stream_input *input, void *out, size_t size, struct error *error)
{
	FILE *file = container_of(input, struct stream, from_file)->file;

	size = fread(out, 1, size, file);
	if (ferror(file))
		return error_set(error, -EIO, "cannot read: %s", strerror(errno));
	return (ssize_t)size;
}

static int refill(struct stream *stream, struct error *error)
{
	ssize_t got =
		stream->source->read(stream->source, stream->input, sizeof(stream->input), error);

	if (got < 0)
		return (int)got;
	stream->start = 0;
	stream->end = (size_t)got;
	stream->read_bytes += stream->end;
	if (!stream->codec)
		stream->codec = find_codec(stream->input, stream->end);
	if (!stream->codec->unpack)
		return error_set(
			error, -EINVAL,
			"this is %s data; unpack it first, or compress it with zstd or gzip",
			stream->codec->name);
	return 0;
}

ssize_t stream_read(struct stream *stream, char *out, size_t size, struct error *error)
{
	for (;;) {
		int err = stream->start == stream->end ? refill(stream, error) : 0;
		bool drained = stream->start == stream->end;

		if (err || (drained && !stream->inside_frame))
			return err;

		/* Even with no input left, the library may be holding output back. */
		ssize_t produced = stream->codec->unpack(stream, out, size, error);

		if (produced)
			return produced;
		if (drained && stream->inside_frame)
			return error_set(error, -EINVAL, "the %s data is truncated",
					 stream->codec->name);
	}
}

double stream_progress(const struct stream *stream)
{
	uint64_t consumed_bytes = stream->read_bytes - (stream->end - stream->start);

	return stream->file_bytes ? (double)consumed_bytes / (double)stream->file_bytes : NAN;
}

/* Returns NULL, or why the file cannot be read. */
static const char *open_file(struct stream *stream, const char *path)
{
	struct stat status;

	stream->file = path ? fopen(path, "re") : stdin;
	if (!stream->file || fstat(fileno(stream->file), &status))
		return strerror(errno);
	stream->file_bytes = S_ISREG(status.st_mode) ? (uint64_t)status.st_size : 0;
	return S_ISDIR(status.st_mode) ? strerror(EISDIR) : NULL;
}

int stream_open(const char *path, struct stream **opened, struct error *error)
{
	struct stream *stream = calloc(1, sizeof(*stream));

	if (!stream)
		return error_set(error, -ENOMEM, "out of memory");

	const char *fault = open_file(stream, path);

	if (fault) {
		stream_close(stream);
		return error_set(error, -EINVAL, "cannot open %s: %s", path ?: "standard input",
				 fault);
	}
	stream->from_file.read = read_file;
	stream->source = &stream->from_file;
	*opened = stream;
	return 0;
}

struct stream *stream_wrap(struct stream_input *input)
{
	struct stream *stream = calloc(1, sizeof(*stream));

	if (stream)
		stream->source = input;
	return stream;
}

void stream_close(struct stream *stream)
{
	if (stream->file && stream->file != stdin)
		fclose(stream->file);
	ZSTD_freeDStream(stream->zstd);
	if (stream->gzip.state)
		inflateEnd(&stream->gzip);
	free(stream);
}
