/* A page of text, and then the state file in gzip's format, so that common tools can read both. */
#include "daemon/layout/label.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#define ZLIB_CONST
#include <zlib.h>

#include "daemon/layout/state.h"

#define MAGIC "ancr-label "
#define DIRECTORY_KEY "\ndirectory "
#define BYTES_KEY "\nbytes "
#define HEADING_BYTES 4096
#define BODY_BYTES (SPACE_LABEL_BYTES - HEADING_BYTES)
#define MAX_STATE_BYTES (64 * MIB)
#define GZIP_WINDOW_BITS (16 + MAX_WBITS)

size_t label_encode(const struct layout *layout, const char *state_dir, uint8_t *bytes)
{
	char *text = state_encode(layout);
	z_stream stream = {.next_in = (const Bytef *)text,
			   .avail_in = text ? (uInt)strlen(text) : 0,
			   .next_out = bytes + HEADING_BYTES,
			   .avail_out = BODY_BYTES};
	size_t size_bytes = 0;

	memset(bytes, 0, SPACE_LABEL_BYTES);
	if (text && deflateInit2(&stream, Z_BEST_SPEED, Z_DEFLATED, GZIP_WINDOW_BITS, MAX_MEM_LEVEL,
				 Z_DEFAULT_STRATEGY) == Z_OK) {
		snprintf((char *)bytes, HEADING_BYTES,
			 MAGIC "%d\nserial %ju" BYTES_KEY "%u" DIRECTORY_KEY "%s\n", LABEL_VERSION,
			 (uintmax_t)layout->serial, stream.avail_in, state_dir);
		deflate(&stream, Z_FINISH);
		size_bytes = HEADING_BYTES + align_up(stream.total_out, HEADING_BYTES);
		deflateEnd(&stream);
	}
	free(text);
	return size_bytes;
}

static int decode_body(const uint8_t *body, size_t text_bytes, struct label *label)
{
	char *text = malloc(text_bytes + 1);
	z_stream stream = {.next_in = body,
			   .avail_in = BODY_BYTES,
			   .next_out = (Bytef *)text,
			   .avail_out = (uInt)text_bytes};
	struct error ignored;
	int err = -ENOMEM;

	if (text && inflateInit2(&stream, GZIP_WINDOW_BITS) == Z_OK) {
		err = inflate(&stream, Z_FINISH) == Z_STREAM_END
			      ? state_decode(text, stream.total_out, &label->layout, &ignored)
			      : -EBADMSG;
		label->size_bytes = HEADING_BYTES + align_up(stream.total_in, HEADING_BYTES);
		inflateEnd(&stream);
	}
	free(text);
	return err;
}

bool label_begins(const uint8_t *page)
{
	return !memcmp(page, MAGIC, strlen(MAGIC));
}

int label_decode(const uint8_t *bytes, struct label *label)
{
	char heading[HEADING_BYTES + 1] = "";

	memcpy(heading, bytes, HEADING_BYTES);
	if (!label_begins(bytes))
		return -ENOENT;
	if (strtoul(heading + strlen(MAGIC), NULL, 10) > LABEL_VERSION)
		return -EPROTONOSUPPORT;

	const char *size = strstr(heading, BYTES_KEY), *directory = strstr(heading, DIRECTORY_KEY);

	if (!size || !directory)
		return -EBADMSG;
	directory += strlen(DIRECTORY_KEY);
	snprintf(label->state_dir, sizeof(label->state_dir), "%.*s", (int)strcspn(directory, "\n"),
		 directory);
	return decode_body(bytes + HEADING_BYTES,
			   min_u64(strtoul(size + strlen(BYTES_KEY), NULL, 10), MAX_STATE_BYTES),
			   label);
}

bool label_claims(const struct label *label, const struct device *device)
{
	const struct layout_backend *known = layout_find_storage(&label->layout, device);

	return known ? layout_stores_on(&label->layout, known->name)
		     : !list_empty(&label->layout.containers);
}
