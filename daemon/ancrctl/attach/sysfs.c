/* Reading /sys/block/nbdN. The `backend` file, which holds the tag, came with Linux 5.14. */
#include "daemon/ancrctl/attach/sysfs.h"

#include <dirent.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define SYSFS_SECTOR_BYTES 512
#define TAG_PREFIX "ancr:"

struct device_tag sysfs_tag(const char *control_path, const char *container)
{
	char folder[PATH_MAX], file[PATH_MAX];
	struct device_tag tag;
	const char *given;
	char *real;

	snprintf(folder, sizeof(folder), "%s", control_path);
	snprintf(file, sizeof(file), "%s", control_path);
	given = dirname(folder);
	real = realpath(given, NULL);
	snprintf(tag.text, sizeof(tag.text), TAG_PREFIX "%.2048s/%.255s:%.255s",
		 real ? real : given, basename(file), container);
	free(real);
	return tag;
}

/* Without its newline, and empty if there is no such file. */
static void read_line(const char *path, char line[PATH_MAX])
{
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	ssize_t length = fd < 0 ? 0 : read(fd, line, PATH_MAX - 1);

	line[length > 0 ? length - 1 : 0] = '\0';
	if (fd >= 0)
		close(fd);
}

static void read_attribute(int index, const char *name, char value[PATH_MAX])
{
	char path[128];

	snprintf(path, sizeof(path), "/sys/block/nbd%d/%s", index, name);
	read_line(path, value);
}

static uint64_t read_number(int index, const char *name)
{
	char value[PATH_MAX];

	read_attribute(index, name, value);
	return strtoull(value, NULL, 10);
}

bool sysfs_has_tag(int index, const char *tag)
{
	char value[PATH_MAX];

	read_attribute(index, "backend", value);
	return !strcmp(value, tag);
}

bool sysfs_has_container(int index, const char *container)
{
	char tag[PATH_MAX];
	size_t length = strlen(container);

	read_attribute(index, "backend", tag);
	if (strncmp(tag, TAG_PREFIX, strlen(TAG_PREFIX)) != 0 || strlen(tag) <= length)
		return false;

	const char *name = tag + strlen(tag) - length;

	return name[-1] == ':' && !strcmp(name, container);
}

int sysfs_index(const char *disk)
{
	char *end;
	long index = strncmp(disk, "nbd", 3) ? -1 : strtol(disk + 3, &end, 10);

	return index < 0 || *end ? -1 : (int)index;
}

json_t *sysfs_devices(void)
{
	DIR *disks = opendir("/sys/block");
	json_t *devices = json_object();
	const struct dirent *disk;
	char tag[PATH_MAX];

	while (disks && (disk = readdir(disks))) {
		int index = sysfs_index(disk->d_name);

		if (index < 0)
			continue;
		read_attribute(index, "backend", tag);
		if (*tag)
			json_object_set_new_nocheck(devices, tag, json_integer(index));
	}
	if (disks)
		closedir(disks);
	return devices;
}

int sysfs_find(const char *tag)
{
	json_t *devices = sysfs_devices();
	const json_t *found = json_object_get(devices, tag);
	int index = found ? (int)json_integer_value(found) : -1;

	json_decref(devices);
	return index;
}

uint64_t sysfs_size_bytes(int index)
{
	return read_number(index, "size") * SYSFS_SECTOR_BYTES;
}

uint32_t sysfs_sector_bytes(int index)
{
	return (uint32_t)max_u64(read_number(index, "queue/logical_block_size"),
				 SYSFS_SECTOR_BYTES);
}

pid_t sysfs_pid(int index)
{
	return (pid_t)read_number(index, "pid");
}

struct keeper_name keeper_name(int index)
{
	struct keeper_name name;

	snprintf(name.text, sizeof(name.text), "ancr-nbd%u", (unsigned)index % 10000000);
	return name;
}

/* The name tells a keeper from a later process that was given the same id. */
static bool is_keeper(pid_t pid, int index)
{
	char path[64], status[PATH_MAX], start[64];
	int length = snprintf(start, sizeof(start), "%d (%s) ", pid, keeper_name(index).text);

	snprintf(path, sizeof(path), "/proc/%d/stat", pid);
	read_line(path, status);
	return !strncmp(status, start, length) && status[length] != 'Z';
}

/* Anybody can take a keeper's name, so only root's processes count. */
static pid_t find_keeper_by_name(int index)
{
	DIR *processes = opendir("/proc");
	const struct dirent *process;
	pid_t found = 0;

	while (processes && !found && (process = readdir(processes))) {
		pid_t pid = (pid_t)strtol(process->d_name, NULL, 10);
		struct stat owner;

		if (is_keeper(pid, index) &&
		    fstatat(dirfd(processes), process->d_name, &owner, 0) == 0 && owner.st_uid == 0)
			found = pid;
	}
	if (processes)
		closedir(processes);
	return found;
}

/* Inside a PID namespace the kernel's number for it is of no use. */
pid_t sysfs_keeper(int index)
{
	pid_t pid = sysfs_pid(index);

	return is_keeper(pid, index) ? pid : find_keeper_by_name(index);
}
