/* A file is checked through the descriptor that will write it, and emptied only after that. */
#include "util/overwrite.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define HEAD_BYTES ((size_t)256 * 1024)

static int cannot_write(const char *path, const struct file_kind *kind, struct error *error)
{
	int err = -errno;

	return error_set(error, err, "cannot write the %s %s: %s", kind->name, path,
			 strerror(-err));
}

static int refuse_device(const char *path, const struct file_kind *kind, struct error *error)
{
	return error_set(error, -EINVAL, "%s is a device, not a %s; choose another path", path,
			 kind->name);
}

/* Tapes, flash and raw SCSI are character devices too. These are null, zero and full. */
static bool stores_nothing(dev_t device)
{
	return device == makedev(1, 3) || device == makedev(1, 5) || device == makedev(1, 7);
}

/* ancrd locks with flock(), and QEMU with fcntl(). Takes the former if it is free. */
static bool is_locked(int fd)
{
	struct flock range = {.l_type = F_WRLCK};

	return (!fcntl(fd, F_OFD_GETLK, &range) && range.l_type != F_UNLCK) ||
	       (flock(fd, LOCK_EX | LOCK_NB) && errno == EWOULDBLOCK);
}

static bool is_empty_or_of_kind(int fd, const struct file_kind *kind)
{
	char *head = calloc(1, HEAD_BYTES + 1);
	ssize_t size_bytes = head ? pread(fd, head, HEAD_BYTES, 0) : -1;
	bool verdict = !size_bytes || (size_bytes > 0 && kind->matches(head, (size_t)size_bytes));

	free(head);
	return verdict;
}

static int check_file(int fd, const char *path, const struct file_kind *kind, struct error *error)
{
	bool locked = is_locked(fd);

	if (!is_empty_or_of_kind(fd, kind))
		return error_set(
			error, -EINVAL,
			locked ? "%s is a backend in use, not a %s; choose another path"
			       : "%s exists and is not a %s; remove it or choose another path",
			path, kind->name);
	if (locked || (kind->in_use && kind->in_use(fd)))
		return error_set(error, -EBUSY,
				 "the %s %s is in use; stop its program or choose another path",
				 kind->name, path);
	return 0;
}

static int check_target(int fd, const char *path, const struct file_kind *kind, bool empty,
			struct error *error)
{
	struct stat status;

	if (fstat(fd, &status))
		return cannot_write(path, kind, error);
	if (S_ISFIFO(status.st_mode) ||
	    (S_ISCHR(status.st_mode) && (stores_nothing(status.st_rdev) || isatty(fd))))
		return 0;
	if (!S_ISREG(status.st_mode))
		return refuse_device(path, kind, error);

	int err = check_file(fd, path, kind, error);

	return !err && empty && ftruncate(fd, 0) ? cannot_write(path, kind, error) : err;
}

/* The type of what the path leads to, or 0. */
static mode_t type_at(const char *path)
{
	struct stat status;

	return stat(path, &status) ? 0 : status.st_mode & S_IFMT;
}

static int open_checked(const char *path, const struct file_kind *kind, bool for_writing,
			struct error *error)
{
	mode_t type = type_at(path);

	/* Merely opening a disk for writing makes udev probe it again. */
	if (type == S_IFBLK)
		return refuse_device(path, kind, error);

	int flags = (type == S_IFIFO ? O_WRONLY : O_RDWR) | (for_writing ? O_CREAT : 0);
	int fd = open(path, flags | O_NOCTTY | O_CLOEXEC, kind->mode);

	if (fd < 0)
		return cannot_write(path, kind, error);

	int err = check_target(fd, path, kind, for_writing, error);

	if (!err)
		return fd;
	close(fd);
	return err;
}

int overwrite_open(const char *path, const struct file_kind *kind, struct error *error)
{
	return open_checked(path, kind, true, error);
}

int overwrite_check(const char *path, const struct file_kind *kind, struct error *error)
{
	char copy[PATH_MAX];

	/* Its reader would take our close for the end. */
	if (type_at(path) == S_IFIFO)
		return 0;

	int fd = open_checked(path, kind, false, error);

	if (fd >= 0) {
		close(fd);
		return 0;
	}
	if (fd != -ENOENT || !*path)
		return fd;
	snprintf(copy, sizeof(copy), "%s", path);
	return access(dirname(copy), W_OK) ? cannot_write(path, kind, error) : 0;
}

struct file_id file_id_at(const char *path)
{
	struct stat status;

	return lstat(path, &status) ? (struct file_id){0}
				    : (struct file_id){status.st_dev, status.st_ino};
}

void unlink_own(const char *path, struct file_id id)
{
	struct file_id now = file_id_at(path);

	if (id.inode && now.device == id.device && now.inode == id.inode)
		unlink(path);
}
