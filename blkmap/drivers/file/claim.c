/*
 * Opens a file or a block device, unless somebody else uses its bytes under any name. Locks are
 * taken on it and on each layer below. The block devices that lead to the same bytes from above or
 * from the side are only checked, since holding them open would keep them from being detached.
 */
#include "blkmap/drivers/file/file.h"

#include <dirent.h>
#include <errno.h>
#include <mntent.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "blkmap/drivers/file/locks.h"
#include "util/log.h"
#include "util/text.h"

/* The kernel lets go of a killed server's files only once its last writes have landed. */
#define CLAIM_TRIES 50
#define CLAIM_QUICK_TRIES 3
#define CLAIM_PAUSE_US 20000

/* Where the source was found in use. */
struct holder {
	struct stack stack;
	unsigned layer;
	struct lock_conflict conflict; /* Without an owner, it is mounted or opened exclusively. */
};

struct mount {
	char folder[256]; /* Empty if we see none. */
	bool read_only;
};

/* The next block device of the machine, or 0. `devices` is /sys/dev/block, or NULL. */
static dev_t next_device(DIR *devices)
{
	struct dirent *entry;
	dev_t device = 0;

	while (devices && !device && (entry = readdir(devices)))
		device = sysfs_parse_device(entry->d_name);
	return device;
}

/* A mount of the device or of one of its partitions: a writable one, if there is any. */
static struct mount find_mount(dev_t device)
{
	FILE *table = setmntent("/proc/self/mounts", "re");
	struct mount mount = {.read_only = true};
	char strings[2 * PATH_MAX];
	struct mntent entry;
	struct stat status;

	if (!table)
		return mount;
	while (mount.read_only && getmntent_r(table, &entry, strings, sizeof(strings))) {
		if (strncmp(entry.mnt_fsname, "/dev/", 5) != 0 || stat(entry.mnt_fsname, &status) ||
		    !S_ISBLK(status.st_mode) ||
		    (status.st_rdev != device && sysfs_disk_of(status.st_rdev) != device))
			continue;
		snprintf(mount.folder, sizeof(mount.folder), "%s", entry.mnt_dir);
		mount.read_only = hasmntopt(&entry, MNTOPT_RO);
	}
	endmntent(table);
	return mount;
}

/* By a mount in any namespace, swap, RAID, the device mapper or a server. */
static bool is_claimed(dev_t device)
{
	struct stack alone = {.count = 1, .layers = {{.device = device}}};
	int fd = stack_open(&alone, 0, O_EXCL);

	if (fd < 0)
		return fd == -EBUSY || *find_mount(device).folder;
	close(fd);
	return false;
}

static bool has_claimed_partition(dev_t disk)
{
	DIR *devices = opendir("/sys/dev/block");
	bool claimed = false;

	for (dev_t device; !claimed && (device = next_device(devices));)
		claimed = sysfs_disk_of(device) == disk && is_claimed(device);
	if (devices)
		closedir(devices);
	return claimed;
}

static bool may_be_written(dev_t claimed)
{
	struct mount mount = find_mount(claimed);

	return *mount.folder ? !mount.read_only : !sysfs_number(claimed, "ro");
}

static bool is_layer_of(const struct stack *stack, dev_t device)
{
	for (unsigned i = 0; i < stack->count; i++)
		if (!stack->layers[i].inode && stack->layers[i].device == device)
			return true;
	return false;
}

/* A disk looks claimed when one of its partitions is; each partition is checked by itself. */
static bool claim_conflicts(const struct file *file, dev_t device, bool writing)
{
	dev_t own = file->is_block_device ? file->stack.layers[0].device : 0;

	if (own && (device == own || sysfs_disk_of(device) == own))
		return false; /* O_EXCL has answered for these. */
	return is_claimed(device) && !has_claimed_partition(device) &&
	       (writing || may_be_written(device));
}

static bool device_conflicts(const struct file *file, dev_t device, bool writing,
			     struct holder *holder)
{
	*holder = (struct holder){0};
	if (!stack_trace(&holder->stack, footprint_of_device(device)) ||
	    !footprints_overlap(stack_bottom(&holder->stack), stack_bottom(&file->stack)))
		return false;

	int fd = is_layer_of(&file->stack, device) ? -1 : stack_open(&holder->stack, 0, 0);

	if (fd >= 0) {
		struct footprint shared =
			footprint_part(stack_bottom(&holder->stack), stack_bottom(&file->stack));

		holder->conflict = locks_test(fd, &shared, writing);
		close(fd);
	}
	return holder->conflict.owner || claim_conflicts(file, device, writing);
}

static bool any_device_conflicts(const struct file *file, bool writing, struct holder *holder)
{
	DIR *devices = opendir("/sys/dev/block");
	bool conflicts = false;

	for (dev_t device; !conflicts && (device = next_device(devices));)
		conflicts = device_conflicts(file, device, writing, holder);
	if (devices)
		closedir(devices);
	return conflicts;
}

static bool lock_layers(const struct file *file, bool writing, struct holder *holder)
{
	for (unsigned i = 0; i < file->stack.count; i++) {
		if (file->layers[i].fd < 0)
			continue;
		holder->layer = i;
		holder->conflict =
			locks_take(file->layers[i].fd, &file->stack.layers[i], writing, i == 0);
		if (holder->conflict.owner)
			return false;
	}
	return true;
}

static int open_layers(struct file *file, const struct device_config *config)
{
	int flags = O_CLOEXEC | (config->read_only ? O_RDONLY : O_RDWR);
	struct stat status;

	if (file->is_block_device && !config->read_only)
		flags |= O_EXCL;
	file->fd = open(config->source, flags);
	if (file->fd < 0 || fstat(file->fd, &status))
		return -errno;

	bool traced = stack_trace(&file->stack, footprint_of(&status));

	for (unsigned i = 0; i < file->stack.count; i++)
		file->layers[i].fd = i ? stack_open(&file->stack, i, 0) : file->fd;
	return traced ? 0 : -ELOOP;
}

void file_release(struct file *file)
{
	for (unsigned i = 1; i < file->stack.count; i++)
		if (file->layers[i].fd >= 0)
			close(file->layers[i].fd);
	if (file->fd >= 0)
		close(file->fd);
	file->fd = -1;
	file->stack.count = 0;
}

/* O_EXCL does not say who was first, but a server's locks do. */
static void explain_busy_device(const char *source, struct holder *holder)
{
	int fd = open(source, O_RDONLY | O_CLOEXEC);
	struct stat status;

	if (fd < 0)
		return;
	if (!fstat(fd, &status)) {
		stack_trace(&holder->stack, footprint_of(&status));
		holder->conflict = locks_test(fd, &holder->stack.layers[0], true);
	}
	close(fd);
}

static int try_claim(struct file *file, const struct device_config *config, struct holder *holder)
{
	bool writing = !config->read_only;
	int err = open_layers(file, config);

	*holder = (struct holder){.stack = file->stack};
	if (err == -EBUSY)
		explain_busy_device(config->source, holder);
	if (!err && !config->inspect &&
	    (!lock_layers(file, writing, holder) || any_device_conflicts(file, writing, holder)))
		err = -EBUSY;
	if (err)
		file_release(file);
	return err;
}

static pid_t find_owner(const struct holder *holder)
{
	return locks_find_owner(&holder->stack.layers[holder->layer], &holder->conflict);
}

static void name_process(pid_t pid, char *name, size_t size)
{
	char path[32], command[32] = "";

	snprintf(path, sizeof(path), "/proc/%d/comm", pid);

	FILE *stream = fopen(path, "re");

	if (stream && fgets(command, sizeof(command), stream))
		command[strcspn(command, "\n")] = '\0';
	if (stream)
		fclose(stream);

	char escaped[4 * sizeof(command)];

	text_escape(escaped, sizeof(escaped), command);
	snprintf(name, size, "%s (process %d)", escaped, pid);
}

static int refuse_locked(const char *source, const char *place, const struct holder *holder,
			 struct error *error)
{
	static const char *const owners[] = {
		[LOCK_OWNER_ANCRD] = "another ancrd",
		[LOCK_OWNER_QEMU] = "QEMU",
		[LOCK_OWNER_UNKNOWN] = "another program",
	};
	pid_t pid = find_owner(holder);
	char process[160];

	if (pid == getpid())
		return error_set(error, -EINVAL,
				 "%s is already in use: it is the same storage as another backend "
				 "of this server, which has %s; define it once",
				 source, place);
	if (pid)
		name_process(pid, process, sizeof(process));
	return error_set(error, -EBUSY, "%s is in use: %s has locked %s; stop that first", source,
			 pid ? process : owners[holder->conflict.owner], place);
}

static int refuse(const char *source, struct holder *holder, struct error *error)
{
	char path[PATH_MAX] = "", place[256] = "it";

	stack_path(&holder->stack, holder->layer, path);
	if (*path && strcmp(path, source) != 0)
		text_escape(place, sizeof(place), path);
	if (holder->conflict.owner)
		return refuse_locked(source, place, holder, error);

	struct mount mount = find_mount(holder->stack.layers[0].device);
	char folder[sizeof(mount.folder)];

	text_escape(folder, sizeof(folder), mount.folder);
	if (*folder)
		return error_set(error, -EBUSY,
				 "%s is in use: %s is mounted on %s; unmount it first", source,
				 place, folder);
	return error_set(error, -EBUSY,
			 "%s is in use: %s is mounted, or held by swap, RAID, the device mapper or "
			 "an ancrd, in whole or in part; release it first (`lsblk` may show how)",
			 source, place);
}

static void warn_if_mounted(const struct file *file, const char *source)
{
	struct mount mount = find_mount(file->stack.layers[0].device);

	if (!mount.read_only)
		log_warning("%s is mounted for writing, so clients may read a mix of old and new "
			    "data; unmount it, or serve a snapshot",
			    source);
}

/* Whether the holder is clearly not a server that is exiting. */
static bool is_lasting(const struct holder *holder)
{
	if (!holder->conflict.owner)
		return *find_mount(holder->stack.layers[0].device).folder;
	return holder->conflict.owner == LOCK_OWNER_QEMU || find_owner(holder) == getpid();
}

int file_claim(struct file *file, const struct device_config *config, struct error *error)
{
	struct holder holder;
	int err = try_claim(file, config, &holder);

	for (int tries = 1; err == -EBUSY && tries < CLAIM_TRIES; tries++) {
		if (tries == CLAIM_QUICK_TRIES && is_lasting(&holder))
			break;
		usleep(CLAIM_PAUSE_US);
		err = try_claim(file, config, &holder);
	}
	if (err == -EBUSY)
		return refuse(config->source, &holder, error);
	if (!err && file->is_block_device && config->read_only && !config->inspect)
		warn_if_mounted(file, config->source);
	if (!err)
		return 0;

	bool readable = !config->read_only && !access(config->source, R_OK);

	return error_set(error, err, "cannot open %s: %s%s", config->source, strerror(-err),
			 readable ? "; it can be served with --read-only" : "");
}
