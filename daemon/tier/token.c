/* The file is one line: the format's name and version, and the generation in hexadecimal. */
#include "daemon/tier/token.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "util/file.h"

#define PREFIX "ancr-tier-token 1 "
#define TOKEN_BYTES (sizeof(PREFIX) - 1 + 16 + 1)

static bool is_token(const char *head, size_t size_bytes)
{
	return size_bytes >= strlen(PREFIX) && !memcmp(head, PREFIX, strlen(PREFIX));
}

uint64_t tier_token_read(const struct state_dir *dir)
{
	int fd = dir->fd < 0 ? -ENOENT
			     : file_open_regular(dir->fd, TIER_TOKEN_FILE, O_RDONLY, TOKEN_BYTES);
	char text[TOKEN_BYTES + 1] = "";

	if (fd < 0)
		return 0;

	bool whole = read(fd, text, TOKEN_BYTES) == TOKEN_BYTES && is_token(text, TOKEN_BYTES);

	close(fd);
	return whole ? strtoull(text + strlen(PREFIX), NULL, 16) : 0;
}

static int store(const struct state_dir *dir, const char *text)
{
	int draft = state_dir_draft(dir, TIER_TOKEN_FILE, is_token);
	bool in_doubt;

	if (draft < 0)
		return draft;

	int err = file_write(draft, text, strlen(text));

	if (!err)
		return state_dir_publish(dir, TIER_TOKEN_FILE, draft, &in_doubt);
	state_dir_discard(dir, TIER_TOKEN_FILE, draft);
	return err;
}

int tier_token_write(const struct state_dir *dir, uint64_t generation, struct error *error)
{
	char text[TOKEN_BYTES + 1];

	snprintf(text, sizeof(text), PREFIX "%016" PRIx64 "\n", generation);

	int err = store(dir, text);

	return err ? error_set(error, err, "cannot write %s/" TIER_TOKEN_FILE ": %s", dir->path,
			       state_dir_strerror(err))
		   : 0;
}

int tier_token_remove(const struct state_dir *dir, struct error *error)
{
	if (dir->fd < 0)
		return 0;
	if (unlinkat(dir->fd, TIER_TOKEN_FILE, 0) && errno != ENOENT)
		return error_set(error, -EIO, "cannot remove %s/" TIER_TOKEN_FILE ": %m",
				 dir->path);
	return state_dir_sync(dir, error);
}
