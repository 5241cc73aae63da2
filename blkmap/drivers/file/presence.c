/*
 * Whether an open file or block device is still the storage that was asked for. The kernel goes on
 * taking writes and syncs for one that has been deleted, replaced or cut short. A plain rename
 * loses nothing, so a path that leads nowhere is no fault.
 */
#include "blkmap/drivers/file/file.h"

#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

/* False if it cannot be told. A path is not looked up, nor a file's server asked. */
static bool measure(int fd, bool is_block_device, uint64_t *size_bytes, bool *named)
{
	struct statx status;

	*named = true;
	if (is_block_device)
		return !ioctl(fd, BLKGETSIZE64, size_bytes);
	if (statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_SIZE | STATX_NLINK, &status))
		return false;
	*size_bytes = status.stx_size;
	*named = status.stx_nlink;
	return true;
}

void file_note_presence(struct file *file, const char *path)
{
	for (unsigned i = 0; i < file->stack.count; i++) {
		const struct footprint *bytes = &file->stack.layers[i];
		struct file_layer *layer = &file->layers[i];
		uint64_t size_bytes = 0;

		measure(layer->fd, !bytes->inode, &size_bytes, &layer->named);
		layer->needed_bytes = i ? min_u64(size_bytes, footprint_end_bytes(bytes))
					: file->handle.size_bytes;
	}
	/* A descriptor of another process is no name: its number is soon used again. */
	if (file->layers[0].named && strncmp(path, "/proc/", 6) != 0)
		file->path = path;
}

static enum presence check_layer(const struct file *file, unsigned index)
{
	const struct file_layer *layer = &file->layers[index];
	uint64_t size_bytes;
	bool named;

	if (!measure(layer->fd, !file->stack.layers[index].inode, &size_bytes, &named))
		return FILE_PRESENT;
	if (size_bytes < layer->needed_bytes)
		return FILE_SHRUNK;
	return layer->named && !named ? FILE_DELETED : FILE_PRESENT;
}

enum presence file_check_quickly(const struct file *file)
{
	return stack_bottom(&file->stack)->inode ? check_layer(file, file->stack.count - 1)
						 : FILE_PRESENT;
}

enum presence file_check_size(const struct file *file)
{
	return check_layer(file, 0);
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

enum presence file_check_fully(const struct file *file)
{
	enum presence presence = FILE_PRESENT;
	struct stat status;

	for (unsigned i = 0; presence == FILE_PRESENT && i < file->stack.count; i++)
		presence = check_layer(file, i);
	if (presence != FILE_PRESENT || !file->path)
		return presence;
	if (stat(file->path, &status))
		return is_silly_renamed(file->fd) ? FILE_DELETED : FILE_PRESENT;
	return footprint_lies_on(&file->stack.layers[0], &status) ? FILE_PRESENT : FILE_REPLACED;
}
