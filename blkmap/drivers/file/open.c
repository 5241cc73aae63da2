/* Opens a file or a block device, and finds out how it takes transfers. */
#include "blkmap/drivers/file/file.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/buffer.h"
#include "util/log.h"

#define SSD_GUESS_NS (150 * NS_PER_US)
#define DISK_GUESS_NS (8 * NS_PER_MS)

/* What O_DIRECT needs of offsets and memory, or 0 if it is not to be had. */
static uint32_t direct_alignment_bytes(const struct file *file, const struct statx *status)
{
	int sector_bytes;

	if (file->is_block_device && !ioctl(file->fd, BLKSSZGET, &sector_bytes))
		return (uint32_t)sector_bytes;
	if (status->stx_mask & STATX_DIOALIGN)
		return (uint32_t)max_u64(status->stx_dio_offset_align, status->stx_dio_mem_align);
	return BUFFER_PAGE_BYTES;
}

/* Opened through the descriptor, since the name may lead elsewhere by now. */
static int open_tail(struct file *file, bool read_only)
{
	char path[32];

	snprintf(path, sizeof(path), "/proc/self/fd/%d", file->fd);
	file->tail_fd = open(path, O_CLOEXEC | (read_only ? O_RDONLY : O_RDWR));
	if (file->tail_fd < 0)
		return -errno;
	posix_fadvise(file->tail_fd, 0, 0, POSIX_FADV_RANDOM);
	return 0;
}

static void go_direct(struct file *file, const struct device_config *config, uint32_t alignment)
{
	struct driver_handle *handle = &file->handle;
	bool ragged = alignment && handle->size_bytes % alignment;

	if (!alignment || alignment > 64 * KIB || (ragged && open_tail(file, config->read_only)) ||
	    fcntl(file->fd, F_SETFL, O_DIRECT)) {
		log_info("%s does not take O_DIRECT, so the page cache holds it too",
			 config->source);
		return;
	}
	handle->direct = true;
	handle->alignment_bytes = alignment;
	handle->memory_alignment_bytes = (uint32_t)min_u64(alignment, BUFFER_PAGE_BYTES);
	if (ragged)
		file->tail_offset_bytes =
			align_down(handle->size_bytes, max_u64(alignment, (uint64_t)getpagesize()));
}

static bool is_rotational(dev_t device)
{
	return sysfs_number(device, "queue/rotational") ||
	       sysfs_number(sysfs_disk_of(device), "queue/rotational");
}

static int inspect(struct file *file, const struct device_config *config, struct error *error)
{
	struct driver_handle *handle = &file->handle;
	struct statx status;
	off_t size_bytes = lseek(file->fd, 0, SEEK_END);
	int read_only = 0;

	if (size_bytes < 0 ||
	    statx(file->fd, "", AT_EMPTY_PATH, STATX_DIOALIGN | STATX_CTIME, &status))
		return error_set(error, -EIO, "cannot inspect %s: %m", config->source);
	if (file->is_block_device)
		ioctl(file->fd, BLKROGET, &read_only);
	else
		handle->changed_ns =
			(uint64_t)status.stx_ctime.tv_sec * NS_PER_S + status.stx_ctime.tv_nsec;
	if (file->is_block_device && is_rotational(file->stack.layers[0].device))
		handle->latency_guess_ns = DISK_GUESS_NS;
	file_identify(file);
	handle->size_bytes = file->tail_offset_bytes = (uint64_t)size_bytes;
	file_note_presence(file, config->source);
	handle->source_read_only = read_only;
	handle->read_only = config->read_only || read_only;
	handle->may_vanish = !handle->read_only;
	go_direct(file, config, direct_alignment_bytes(file, &status));
	return 0;
}

int file_open(const struct device_config *config, struct driver_handle **handle,
	      struct error *error)
{
	struct stat status;

	if (stat(config->source, &status)) {
		int err = -errno;

		return error_set(error, err, "cannot open %s: %s", config->source, strerror(-err));
	}
	if (!S_ISREG(status.st_mode) && !S_ISBLK(status.st_mode))
		return error_set(error, -EINVAL, "%s is %s, not a file or a block device",
				 config->source,
				 S_ISDIR(status.st_mode) ? "a directory" : "a special file");

	struct file *file = malloc(sizeof(*file));

	if (!file)
		return error_set(error, -ENOMEM, "out of memory");
	*file = (struct file){
		.handle.alignment_bytes = 1,
		.handle.memory_alignment_bytes = 1,
		.handle.max_transfer_bytes = 8 * MIB,
		.handle.depth = 128,
		.handle.latency_guess_ns = SSD_GUESS_NS,
		.fd = -1,
		.tail_fd = -1,
		.is_block_device = S_ISBLK(status.st_mode),
	};

	int err = file_claim(file, config, error);

	if (!err)
		err = inspect(file, config, error);
	if (err)
		file_close(&file->handle);
	else
		*handle = &file->handle;
	return err;
}

void file_close(struct driver_handle *handle)
{
	struct file *file = file_of(handle);

	worker_destroy(file->worker);
	if (file->tail_fd >= 0)
		close(file->tail_fd);
	file_release(file);
	free(file);
}
