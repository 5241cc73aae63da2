/*
 * Whether an open file or block device is still the storage that was asked for. The kernel goes on
 * taking writes and syncs for one that has been deleted, replaced or cut short. A plain rename
 * loses nothing, so a path that leads nowhere is no fault.
 */
#include "blkmap/file.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

enum presence file_glance(const struct file *file)
{
	struct statx status;

	if (file->is_block_device || statx(file->fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC,
					   STATX_SIZE | STATX_NLINK, &status))
		return FILE_PRESENT;
	if (status.stx_size < file->medium.size_bytes)
		return FILE_SHRUNK;
	return file->path && !status.stx_nlink ? FILE_DELETED : FILE_PRESENT;
}

enum presence file_measure(const struct file *file)
{
	uint64_t size_bytes;

	if (file->is_block_device && !ioctl(file->fd, BLKGETSIZE64, &size_bytes) &&
	    size_bytes < file->medium.size_bytes)
		return FILE_SHRUNK;
	return file_glance(file);
}

/* NFS and FUSE delete an open file by renaming it, and remove it once it is closed. */
static bool is_silly_renamed(int fd)
{
	char link[32], target[PATH_MAX] = "";

	snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
	if (readlink(link, target, sizeof(target) - 1) < 0)
		return false;

	const char *name = basename(target);

	return !strncmp(name, ".nfs", 4) || !strncmp(name, ".fuse_hidden", 12);
}

static bool is_same(const struct stat *a, const struct stat *b)
{
	if (S_ISBLK(a->st_mode))
		return S_ISBLK(b->st_mode) && a->st_rdev == b->st_rdev;
	return a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

enum presence file_look(const struct file *file)
{
	enum presence presence = file_measure(file);
	struct stat opened, named;

	/* A descriptor of another process is no name: its number is soon used again. */
	if (presence != FILE_PRESENT || !file->path || !strncmp(file->path, "/proc/", 6))
		return presence;
	if (stat(file->path, &named))
		return is_silly_renamed(file->fd) ? FILE_DELETED : FILE_PRESENT;
	return fstat(file->fd, &opened) || is_same(&opened, &named) ? FILE_PRESENT : FILE_REPLACED;
}
