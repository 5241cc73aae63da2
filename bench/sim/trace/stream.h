/* The bytes of a file, unpacked if it begins like zstd or gzip data. */
#pragma once

#include <sys/types.h>

#include "util/error.h"

struct stream;

/* A NULL `path` is standard input. Returns 0, or a negative errno with a message that names it. */
int stream_open(const char *path, struct stream **opened, struct error *error);

/* Bytes that come from something other than a file. */
struct stream_input {
	/* Fills `out`, unless the input ends first. Returns as stream_read(). */
	ssize_t (*read)(struct stream_input *input, void *out, size_t size, struct error *error);
};

/* `input` must outlive the stream. NULL without memory. */
struct stream *stream_wrap(struct stream_input *input);

void stream_close(struct stream *stream);

/* Returns how many bytes were read, 0 only at a proper end, or a negative errno. */
ssize_t stream_read(struct stream *stream, char *out, size_t size, struct error *error);

/* The share of the file that has been consumed, or NAN for a pipe. */
double stream_progress(const struct stream *stream);
