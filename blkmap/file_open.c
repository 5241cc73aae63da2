/* Opens a file or a block device for ourselves alone, and finds out what it is. */
#include "blkmap/file.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "util/buffer.h"
#include "util/log.h"

/* The kernel lets go of a killed server's files only once its last writes have landed. */
#define CLAIM_TRIES 50
#define CLAIM_PAUSE_US 20000

#define SSD_GUESS_NS (150 * NS_PER_US)
#define DISK_GUESS_NS (8 * NS_PER_MS)

static int try_claim(struct file *file, const struct device_config *config)
{
	int flags = O_CLOEXEC | (config->read_only ? O_RDONLY : O_RDWR);

	if (file->is_block_device && !config->read_only)
		flags |= O_EXCL; /* Refused while it is mounted. */
	file->fd = open(config->source, flags);
	if (file->fd < 0)
		return -errno;
	if (config->inspect || !flock(file->fd, (config->read_only ? LOCK_SH : LOCK_EX) | LOCK_NB))
		return 0;

	int err = errno == EWOULDBLOCK ? -EBUSY : -errno;

	close(file->fd);
	file->fd = -1;
	return err;
}

static int claim(struct file *file, const struct device_config *config, struct error *error)
{
	int err;

	for (int tries = 1; (err = try_claim(file, config)) == -EBUSY && tries < CLAIM_TRIES;
	     tries++)
		usleep(CLAIM_PAUSE_US);
	if (err == -EBUSY)
		return error_set(error, err,
				 "%s is in use: %sheld by another ancrd, or named twice",
				 config->source, file->is_block_device ? "mounted, " : "");
	if (!err)
		return 0;

	bool readable = !config->read_only && !access(config->source, R_OK);

	return error_set(error, err, "cannot open %s: %s%s", config->source, strerror(-err),
			 readable ? "; it can be served with --read-only" : "");
}

/* The first line of one of a block device's attributes; false if it is absent or empty. */
static bool read_attribute(uint32_t major, uint32_t minor, const char *folder, const char *name,
			   char *value, int size)
{
	char path[128];

	snprintf(path, sizeof(path), "/sys/dev/block/%u:%u/%s%s", major, minor, folder, name);

	FILE *stream = fopen(path, "re");

	if (!stream || !fgets(value, size, stream))
		value[0] = '\0';
	if (stream)
		fclose(stream);
	value[strcspn(value, "\n")] = '\0';
	return value[0];
}

static void identify_block_device(struct medium *medium, uint32_t major, uint32_t minor)
{
	static const char *const names[] = {
		"wwid",	  "device/wwid",   "dm/uuid",	       "md/uuid",
		"serial", "device/serial", "loop/backing_file"};
	char start[32], offset[32], value[384], rotational[8];
	const char *disk =
		read_attribute(major, minor, "", "start", start, sizeof(start)) ? "../" : "";
	bool named = false;

	for (size_t i = 0; !named && i < ARRAY_SIZE(names); i++)
		named = read_attribute(major, minor, disk, names[i], value, sizeof(value));
	if (!named)
		snprintf(value, sizeof(value), "%u:%u", major, minor);
	read_attribute(major, minor, disk, "loop/offset", offset, sizeof(offset));
	snprintf(medium->identity, sizeof(medium->identity), "disk %s at %s+%s", value,
		 offset[0] ? offset : "0", start[0] ? start : "0");

	read_attribute(major, minor, disk, "queue/rotational", rotational, sizeof(rotational));
	if (rotational[0] == '1')
		medium->latency_guess_ns = DISK_GUESS_NS;
}

/* Device numbers change from boot to boot. An inode's number and birth do not. */
static void identify_file(struct file *file, const struct statx *status)
{
	char *identity = file->medium.identity;
	struct statfs system = {0};

	if (status->stx_mask & STATX_BTIME) {
		snprintf(identity, MEDIUM_IDENTITY_BYTES, "inode %ju born %jd.%09u",
			 (uintmax_t)status->stx_ino, (intmax_t)status->stx_btime.tv_sec,
			 status->stx_btime.tv_nsec);
		return;
	}
	fstatfs(file->fd, &system);
	snprintf(identity, MEDIUM_IDENTITY_BYTES, "inode %ju on %08x%08x",
		 (uintmax_t)status->stx_ino, (unsigned)system.f_fsid.__val[0],
		 (unsigned)system.f_fsid.__val[1]);
}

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
	struct medium *medium = &file->medium;
	bool ragged = alignment && medium->size_bytes % alignment;

	if (!alignment || alignment > 64 * KIB || (ragged && open_tail(file, config->read_only)) ||
	    fcntl(file->fd, F_SETFL, O_DIRECT)) {
		log_info("%s does not take O_DIRECT, so the page cache holds it too",
			 config->source);
		return;
	}
	medium->direct = true;
	medium->alignment_bytes = alignment;
	medium->memory_alignment_bytes = (uint32_t)min_u64(alignment, BUFFER_PAGE_BYTES);
	if (ragged)
		file->tail_offset_bytes =
			align_down(medium->size_bytes, max_u64(alignment, (uint64_t)getpagesize()));
}

static int inspect(struct file *file, const struct device_config *config, struct error *error)
{
	struct medium *medium = &file->medium;
	struct statx status;
	off_t size_bytes = lseek(file->fd, 0, SEEK_END);
	int read_only = 0;

	if (size_bytes < 0 || statx(file->fd, "", AT_EMPTY_PATH,
				    STATX_BASIC_STATS | STATX_BTIME | STATX_DIOALIGN, &status))
		return error_set(error, -EIO, "cannot inspect %s: %m", config->source);
	if (file->is_block_device) {
		ioctl(file->fd, BLKROGET, &read_only);
		identify_block_device(medium, status.stx_rdev_major, status.stx_rdev_minor);
	} else {
		identify_file(file, &status);
	}
	medium->size_bytes = file->tail_offset_bytes = (uint64_t)size_bytes;
	medium->read_only = config->read_only || read_only;
	medium->may_vanish = !medium->read_only;
	file->path = status.stx_nlink ? config->source : NULL;
	go_direct(file, config, direct_alignment_bytes(file, &status));
	return 0;
}

int file_open(const struct device_config *config, struct medium **medium, struct error *error)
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
		.medium.alignment_bytes = 1,
		.medium.memory_alignment_bytes = 1,
		.medium.max_transfer_bytes = 8 * MIB,
		.medium.depth = 128,
		.medium.latency_guess_ns = SSD_GUESS_NS,
		.fd = -1,
		.tail_fd = -1,
		.is_block_device = S_ISBLK(status.st_mode),
	};

	int err = claim(file, config, error);

	if (!err)
		err = inspect(file, config, error);
	if (err)
		file_close(&file->medium);
	else
		*medium = &file->medium;
	return err;
}

void file_close(struct medium *medium)
{
	struct file *file = file_of(medium);

	worker_destroy(file->worker);
	if (file->tail_fd >= 0)
		close(file->tail_fd);
	if (file->fd >= 0)
		close(file->fd);
	free(file);
}
