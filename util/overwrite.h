/*
 * The one rule for writing at a path that a user names, so that a slip of the keyboard costs no
 * data. A path may be written if it is absent, a pipe, a terminal or the like of /dev/null; or a
 * file that nobody has locked, and that is empty or of the kind that is to be written.
 */
#pragma once

#include <sys/types.h>

#include "util/error.h"

struct file_kind {
	const char *name; /* "plot" */
	mode_t mode;	  /* Of a new file. */
	/* `head` is the file's first 256 KiB at most, and terminated. */
	bool (*matches)(const char *head, size_t size_bytes);
	/* May be NULL. Whether a matching file has an owner, though it is not locked. */
	bool (*in_use)(int fd);
};

/*
 * Returns a descriptor of the emptied file, which is locked while it stays open. Otherwise changes
 * nothing, and gives -EINVAL for another kind of file, -EBUSY for one in use, or the system's
 * error.
 */
int overwrite_open(const char *path, const struct file_kind *kind, struct error *error);

/* The same error, or 0, with nothing created or emptied: worth asking before long work. */
int overwrite_check(const char *path, const struct file_kind *kind, struct error *error);

/* Tells a file from a later one at its path, for as long as it is open or bound. */
struct file_id {
	dev_t device;
	ino_t inode;
};

/* Of the path itself, if it is a symbolic link. Zeroes if nothing is there. */
struct file_id file_id_at(const char *path);

/* Remove what we made, unless the path has become somebody else's. */
void unlink_own(const char *path, struct file_id id);
