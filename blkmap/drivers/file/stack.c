/* Follows partitions and loop devices down, through sysfs, which needs no privilege. */
#include "blkmap/drivers/file/stack.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/loop.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#define SYSFS_SECTOR_BYTES 512

bool sysfs_text(dev_t device, const char *name, char *value, int size)
{
	char path[128];

	snprintf(path, sizeof(path), "/sys/dev/block/%u:%u/%s", major(device), minor(device), name);

	FILE *stream = fopen(path, "re");

	if (!stream || !fgets(value, size, stream))
		value[0] = '\0';
	if (stream)
		fclose(stream);
	value[strcspn(value, "\n")] = '\0';
	return value[0];
}

uint64_t sysfs_number(dev_t device, const char *name)
{
	char value[32];

	return sysfs_text(device, name, value, sizeof(value)) ? strtoull(value, NULL, 10) : 0;
}

dev_t sysfs_parse_device(const char *text)
{
	char *colon;
	unsigned high = (unsigned)strtoul(text, &colon, 10);

	return *colon == ':' ? makedev(high, (unsigned)strtoul(colon + 1, NULL, 10)) : 0;
}

dev_t sysfs_disk_of(dev_t partition)
{
	char value[32];

	if (!sysfs_number(partition, "partition"))
		return 0;
	sysfs_text(partition, "../dev", value, sizeof(value));
	return sysfs_parse_device(value);
}

struct footprint footprint_of_device(dev_t device)
{
	return (struct footprint){.device = device,
				  .length_bytes =
					  sysfs_number(device, "size") * SYSFS_SECTOR_BYTES};
}

struct footprint footprint_of(const struct stat *status)
{
	if (S_ISBLK(status->st_mode))
		return footprint_of_device(status->st_rdev);
	return (struct footprint){status->st_dev, status->st_ino, 0, (uint64_t)status->st_size};
}

bool footprint_lies_on(const struct footprint *footprint, const struct stat *status)
{
	if (S_ISBLK(status->st_mode))
		return !footprint->inode && footprint->device == status->st_rdev;
	return footprint->device == status->st_dev && footprint->inode == status->st_ino;
}

void stack_path(const struct stack *stack, unsigned layer, char path[PATH_MAX])
{
	dev_t device = stack->layers[layer].device;
	char link[64], target[PATH_MAX] = "";

	if (stack->layers[layer].inode) {
		sysfs_text(stack->last_loop, "loop/backing_file", path, PATH_MAX);
		return;
	}
	snprintf(link, sizeof(link), "/sys/dev/block/%u:%u", major(device), minor(device));
	if (readlink(link, target, sizeof(target) - 1) < 0)
		*path = '\0';
	else
		snprintf(path, PATH_MAX, "/dev/%s", basename(target));
}

int stack_open(const struct stack *stack, unsigned layer, int flags)
{
	char path[PATH_MAX];
	struct stat status;

	stack_path(stack, layer, path);
	if (stat(path, &status) || !footprint_lies_on(&stack->layers[layer], &status))
		return -ENOENT;

	int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | flags);

	return fd < 0 ? -errno : fd;
}

/* The device itself knows a file that is deleted or out of our sight, if we may ask it. */
static bool find_backing(const struct stack *stack, struct footprint *below)
{
	dev_t loop = stack_bottom(stack)->device;
	struct loop_info64 info;
	char path[PATH_MAX];
	struct stat status;

	if (!sysfs_text(loop, "loop/backing_file", path, sizeof(path)))
		return false;

	int fd = stack_open(stack, stack->count - 1, 0);
	bool answered = fd >= 0 && !ioctl(fd, LOOP_GET_STATUS64, &info);

	if (fd >= 0)
		close(fd);
	if (answered && info.lo_rdevice)
		*below = (struct footprint){.device = info.lo_rdevice};
	else if (answered)
		*below = (struct footprint){.device = info.lo_device, .inode = info.lo_inode};
	else if (!stat(path, &status))
		*below = footprint_of(&status);
	else
		return false;
	return true;
}

bool stack_trace(struct stack *stack, struct footprint top)
{
	*stack = (struct stack){.count = 1, .layers = {top}};
	while (!stack_bottom(stack)->inode) {
		const struct footprint *above = stack_bottom(stack);
		struct footprint below = {.device = sysfs_disk_of(above->device)};

		if (below.device) {
			below.offset_bytes =
				sysfs_number(above->device, "start") * SYSFS_SECTOR_BYTES;
		} else if (find_backing(stack, &below)) {
			below.offset_bytes = sysfs_number(above->device, "loop/offset");
			stack->last_loop = above->device;
		} else {
			break;
		}
		if (stack->count == STACK_MAX_LAYERS)
			return false;
		below.offset_bytes += above->offset_bytes;
		below.length_bytes = above->length_bytes;
		stack->layers[stack->count++] = below;
	}
	return true;
}
