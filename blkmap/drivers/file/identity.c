/*
 * Names for local storage that outlast a reboot. Device numbers do not, nor does the f_fsid of
 * every file system. State files hold these strings, so neither form may ever change.
 */
#include "blkmap/drivers/file/file.h"

#include <fcntl.h>
#include <linux/btrfs.h>
#include <linux/btrfs_tree.h>
#include <linux/fs.h>
#include <linux/magic.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>

#define PART_BYTES 96

/* The kernel's xfs_fsop_geom_v1, whose header comes only with the XFS tools. */
struct xfs_geometry {
	uint32_t sizes[8];
	uint64_t counts[4];
	uint8_t uuid[16];
	uint32_t rest[7];
};

#define XFS_GET_GEOMETRY _IOR('X', 100, struct xfs_geometry)

struct uuid_text {
	char text[33];
};

static struct uuid_text format_uuid(const uint8_t uuid[16])
{
	struct uuid_text result;

	for (size_t i = 0; i < 16; i++)
		snprintf(result.text + 2 * i, 3, "%02x", uuid[i]);
	return result;
}

/* Random for each new inode, so it tells apart even the files made on two copies of one image. */
static unsigned generation_of(int fd)
{
	union {
		long room; /* The size that the ioctl's number implies. */
		unsigned value;
	} generation = {0};

	ioctl(fd, FS_IOC_GETVERSION, &generation);
	return generation.value;
}

/* The snapshots of a subvolume have the same inodes, born at the same times. */
static bool name_btrfs(int fd, char name[PART_BYTES])
{
	struct btrfs_ioctl_ino_lookup_args lookup = {.objectid = BTRFS_FIRST_FREE_OBJECTID};
	struct btrfs_ioctl_fs_info_args info = {0};

	if (ioctl(fd, BTRFS_IOC_FS_INFO, &info) || ioctl(fd, BTRFS_IOC_INO_LOOKUP, &lookup))
		return false;
	snprintf(name, PART_BYTES, "btrfs %s subvolume %ju", format_uuid(info.fsid).text,
		 (uintmax_t)lookup.treeid);
	return true;
}

/* Only by calls that every supported kernel has: one that gained another would rename our files. */
static bool name_file_system(int fd, const struct statx *status, const struct statfs *system,
			     char name[PART_BYTES])
{
	struct xfs_geometry geometry = {0};

	switch ((uint32_t)system->f_type) {
	case EXT4_SUPER_MAGIC: /* Its f_fsid is its UUID, folded. */
		snprintf(name, PART_BYTES, "ext %08x%08x generation %u",
			 (unsigned)system->f_fsid.__val[0], (unsigned)system->f_fsid.__val[1],
			 generation_of(fd));
		return true;
	case XFS_SUPER_MAGIC:
		if (ioctl(fd, XFS_GET_GEOMETRY, &geometry))
			return false;
		snprintf(name, PART_BYTES, "xfs %s generation %u", format_uuid(geometry.uuid).text,
			 generation_of(fd));
		return true;
	case BTRFS_SUPER_MAGIC:
		return name_btrfs(fd, name);
	case TMPFS_MAGIC: /* It ends when its device number does. */
		snprintf(name, PART_BYTES, "tmpfs %u:%u", status->stx_dev_major,
			 status->stx_dev_minor);
		return true;
	default:
		return false;
	}
}

static void identify_file_v1(int fd, char identity[SOURCE_IDENTITY_BYTES])
{
	struct statfs system = {0};
	struct statx status = {0};

	statx(fd, "", AT_EMPTY_PATH, STATX_INO | STATX_BTIME, &status);
	fstatfs(fd, &system);
	if (status.stx_mask & STATX_BTIME)
		snprintf(identity, SOURCE_IDENTITY_BYTES, "inode %ju born %jd.%09u",
			 (uintmax_t)status.stx_ino, (intmax_t)status.stx_btime.tv_sec,
			 status.stx_btime.tv_nsec);
	else
		snprintf(identity, SOURCE_IDENTITY_BYTES, "inode %ju on %08x%08x",
			 (uintmax_t)status.stx_ino, (unsigned)system.f_fsid.__val[0],
			 (unsigned)system.f_fsid.__val[1]);
}

/* False, with nothing written, if the file system has no lasting name. */
static bool identify_file(int fd, char identity[SOURCE_IDENTITY_BYTES])
{
	char system_name[PART_BYTES], birth[PART_BYTES] = "";
	struct statfs system;
	struct statx status;

	if (statx(fd, "", AT_EMPTY_PATH, STATX_INO | STATX_BTIME, &status) ||
	    fstatfs(fd, &system) || !name_file_system(fd, &status, &system, system_name))
		return false;
	if (status.stx_mask & STATX_BTIME)
		snprintf(birth, sizeof(birth), " born %jd.%09u", (intmax_t)status.stx_btime.tv_sec,
			 status.stx_btime.tv_nsec);
	snprintf(identity, SOURCE_IDENTITY_BYTES, "inode %ju%s on %s", (uintmax_t)status.stx_ino,
		 birth, system_name);
	return true;
}

static void identify_block_device(dev_t device, char identity[SOURCE_IDENTITY_BYTES])
{
	static const char *const names[] = {
		"wwid",	  "device/wwid",   "dm/uuid",	       "md/uuid",
		"serial", "device/serial", "loop/backing_file"};
	dev_t disk = sysfs_disk_of(device) ? sysfs_disk_of(device) : device;
	bool named = false;
	char value[384];

	for (size_t i = 0; !named && i < ARRAY_SIZE(names); i++)
		named = sysfs_text(disk, names[i], value, sizeof(value));
	if (!named)
		snprintf(value, sizeof(value), "%u:%u", major(device), minor(device));
	snprintf(identity, SOURCE_IDENTITY_BYTES, "disk %s at %ju+%ju", value,
		 (uintmax_t)sysfs_number(disk, "loop/offset"),
		 (uintmax_t)sysfs_number(device, "start"));
}

static void append_number(char identity[SOURCE_IDENTITY_BYTES], const char *word, uint64_t number)
{
	size_t used = strlen(identity);

	snprintf(identity + used, SOURCE_IDENTITY_BYTES - used, " %s %ju", word, (uintmax_t)number);
}

/* A loop device is called after what lies at the bottom, or failing that after its file's path. */
static void identify_loop(struct file *file)
{
	const struct footprint *bottom = stack_bottom(&file->stack);
	int fd = file->layers[file->stack.count - 1].fd;
	char *identity = file->handle.identity;

	if (!bottom->inode) {
		identify_block_device(bottom->device, identity);
	} else if (fd < 0 || !identify_file(fd, identity)) {
		if (strstr(identity, " (deleted) at ")) /* Many may have had that path. */
			append_number(identity, "inode", bottom->inode);
		return;
	}
	if (bottom->offset_bytes)
		append_number(identity, "from byte", bottom->offset_bytes);
}

void file_identify(struct file *file)
{
	struct driver_handle *handle = &file->handle;

	if (file->is_block_device)
		identify_block_device(file->stack.layers[0].device, handle->identity_v1);
	else
		identify_file_v1(file->fd, handle->identity_v1);
	memcpy(handle->identity, handle->identity_v1, sizeof(handle->identity));
	if (!file->is_block_device)
		identify_file(file->fd, handle->identity);
	else if (file->stack.last_loop)
		identify_loop(file);
	handle->footprint = *stack_bottom(&file->stack);
}
