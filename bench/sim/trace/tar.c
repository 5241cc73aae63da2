/* Wraps libarchive. Each member is tried as a trace of its own, which may be compressed. */
#include "bench/sim/trace/tar.h"

#include <archive.h>
#include <archive_entry.h>
#include <errno.h>
#include <fnmatch.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "util/log.h"

#define MAGIC "ustar"
#define MAGIC_OFFSET 257
#define MOST_LISTED 6

/* Members' names, for a message. */
struct listing {
	size_t count;
	char text[MOST_LISTED * 128];
};

struct tar {
	struct trace *file;
	struct archive *archive;
	int err; /* The first fault of the archive itself, rather than of a member. */
	struct error error;

	struct stream_input member_bytes;
	struct trace *member; /* The one being read. */
	char member_name[121];
	char place[512]; /* "ARCHIVE: MEMBER" */

	struct listing traces, others;
	struct error first_refusal; /* Why the first of the others is no trace. */
};

/* These are not even tried: a README may quote rows, and macOS adds a "._" file to each. */
static const char *const papers[] = {".*", "README*", "LICEN[CS]E*", "*.md"};

bool tar_has_magic(const char *head, size_t size)
{
	/* No text has a NUL byte, and every tar header does. */
	return size >= MAGIC_OFFSET + strlen(MAGIC) && memchr(head, '\0', MAGIC_OFFSET) &&
	       !memcmp(head + MAGIC_OFFSET, MAGIC, strlen(MAGIC));
}

static void list_name(struct listing *listing, const char *name)
{
	size_t used = strlen(listing->text);

	if (++listing->count <= MOST_LISTED)
		snprintf(listing->text + used, sizeof(listing->text) - used, "%s\"%s\"",
			 used ? ", " : "", name);
	else if (listing->count == MOST_LISTED + 1)
		snprintf(listing->text + used, sizeof(listing->text) - used, " and more");
}

static la_ssize_t feed_archive(struct archive *archive, void *context, const void **bytes)
{
	struct tar *tar = context;
	struct lines *lines = &tar->file->lines;
	ssize_t got = (ssize_t)lines->end;

	if (!got && !tar->err)
		got = stream_read(lines->stream, lines->buffer, sizeof(lines->buffer), &tar->error);
	if (got < 0)
		tar->err = (int)got;
	lines->end = 0;
	*bytes = lines->buffer;
	return tar->err ? ARCHIVE_FATAL : got;
}

static int fail(struct tar *tar, struct error *error)
{
	if (!tar->err)
		tar->err = error_set(&tar->error, -EINVAL,
				     "the tar archive is damaged or truncated (%s)",
				     archive_error_string(tar->archive) ?: "no cause is given");
	return error_set(error, tar->err, "%s: %s", tar->file->source.name, tar->error.message);
}

static ssize_t read_member(struct stream_input *input, void *out, size_t size, struct error *error)
{
	struct tar *tar = container_of(input, struct tar, member_bytes);
	ssize_t got = archive_read_data(tar->archive, out, size);

	return got < 0 ? fail(tar, error) : got;
}

static bool is_paper(const char *path)
{
	for (size_t i = 0; i < ARRAY_SIZE(papers); i++)
		if (!fnmatch(papers[i], basename(path), FNM_CASEFOLD))
			return true;
	return false;
}

/* Go to the next member that is worth trying. Returns 1, 0 at the end, or a negative errno. */
static int next_member(struct tar *tar, struct error *error)
{
	struct archive_entry *entry;
	const char *path;

	if (tar->member)
		tar->member->source.close(&tar->member->source);
	tar->member = NULL;
	do {
		int result = archive_read_next_header(tar->archive, &entry);

		if (tar->err || (result < 0 && result != ARCHIVE_WARN))
			return fail(tar, error);
		if (result == ARCHIVE_EOF)
			return 0;
		path = archive_entry_pathname(entry) ?: "";
	} while (archive_entry_filetype(entry) != AE_IFREG || !archive_entry_size(entry) ||
		 is_paper(path));
	snprintf(tar->member_name, sizeof(tar->member_name), "%s", path);
	snprintf(tar->place, sizeof(tar->place), "%.380s: %s", tar->file->source.name,
		 tar->member_name);

	struct stream *stream = stream_wrap(&tar->member_bytes);

	tar->member = stream ? trace_create(stream, tar->place, tar->file->wanted) : NULL;
	return tar->member ? 1 : error_set(error, -ENOMEM, "out of memory");
}

static int next_of_member(struct tar *tar, struct trace_request *request, struct error *error)
{
	int result = tar->member->source.next(&tar->member->source, request, error);

	return tar->err ? fail(tar, error) : result;
}

/* Go to the next member that is a trace, sound or not, and read its first request. */
static int next_trace(struct tar *tar, struct trace_request *request, struct error *error)
{
	int result;

	while ((result = next_member(tar, error)) > 0) {
		result = next_of_member(tar, request, error);
		if (tar->err || (result < 0 && result != -EINVAL))
			return result;
		if (result && tar->member->format) {
			list_name(&tar->traces, tar->member_name);
			return result;
		}
		if (result && !*tar->first_refusal.message)
			tar->first_refusal = *error;
		list_name(&tar->others, tar->member_name);
	}
	return result;
}

static int refuse_without_trace(const struct tar *tar, struct error *error)
{
	const char *name = tar->file->source.name, *refusal = tar->first_refusal.message;

	if (!tar->others.count)
		return error_set(error, -EINVAL, "%s: the archive holds no trace", name);
	return error_set(error, -EINVAL, "%s: the archive holds no trace, only %s%s%s", name,
			 tar->others.text, *refusal ? "; " : "", refusal);
}

/* Make sure that the trace was the only one, and that the archive is whole. */
static int finish(struct tar *tar, struct error *error)
{
	const char *name = tar->file->source.name;
	struct trace_request ignored;
	size_t found;
	int result;

	do {
		found = tar->traces.count;
		result = next_trace(tar, &ignored, error);
	} while (tar->traces.count > found && tar->traces.count <= MOST_LISTED);
	if (tar->traces.count > 1)
		return error_set(error, -EINVAL,
				 "%s: the archive holds several traces: %s; pipe one in, from "
				 "`tar -xOf ARCHIVE MEMBER` to --trace -",
				 name, tar->traces.text);
	if (!result && tar->others.count)
		log_warning("%s: read %s, and found no trace in %s", name, tar->traces.text,
			    tar->others.text);
	return result;
}

int tar_next(struct tar *tar, struct trace_request *request, struct error *error)
{
	if (!tar->traces.count)
		return next_trace(tar, request, error) ?: refuse_without_trace(tar, error);
	if (!tar->member)
		return 0;
	return next_of_member(tar, request, error) ?: finish(tar, error);
}

int tar_open(struct trace *file, struct tar **opened, struct error *error)
{
	struct tar *tar = calloc(1, sizeof(*tar));

	if (!tar || !(tar->archive = archive_read_new())) {
		free(tar);
		return error_set(error, -ENOMEM, "out of memory");
	}
	tar->file = file;
	tar->member_bytes.read = read_member;
	archive_read_support_format_tar(tar->archive);
	/* This also reads the file to its end, where the checksum of its compression lies. */
	archive_read_set_options(tar->archive, "read_concatenated_archives");
	if (archive_read_open(tar->archive, tar, NULL, feed_archive, NULL))
		fail(tar, error); /* tar_next() tells of it. */
	*opened = tar;
	return 0;
}

void tar_close(struct tar *tar)
{
	if (tar->member)
		tar->member->source.close(&tar->member->source);
	archive_read_free(tar->archive);
	free(tar);
}
