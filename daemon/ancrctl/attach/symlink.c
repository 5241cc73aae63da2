/* The links are relative, like udev's: /dev/ancr/db -> ../nbd0. */
#include "daemon/ancrctl/attach/symlink.h"

#include <dirent.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "daemon/ancrctl/attach/sysfs.h"

#define NO_DEVICE (-1)

struct symlink_path symlink_path(const char *container)
{
	struct symlink_path path;

	snprintf(path.text, sizeof(path.text), SYMLINK_FOLDER "/%s", container);
	return path;
}

/* NO_DEVICE for anything but a link such as we make. */
static int linked_index(const char *container)
{
	char target[32] = "";

	if (readlink(symlink_path(container).text, target, sizeof(target) - 1) < 0 ||
	    strncmp(target, "../", 3) != 0)
		return NO_DEVICE;
	return sysfs_index(target + 3);
}

bool symlink_leads_to(const char *container, int index)
{
	return linked_index(container) == index;
}

void symlink_remove(const char *container, int index)
{
	if (symlink_leads_to(container, index))
		unlink(symlink_path(container).text);
}

/* A link to a device that has only just been attached is left from an earlier use of its number. */
static void prune(int new_index)
{
	DIR *folder = opendir(SYMLINK_FOLDER);
	const struct dirent *entry;

	while (folder && (entry = readdir(folder))) {
		int index = linked_index(entry->d_name);

		if (index != NO_DEVICE &&
		    (index == new_index || !sysfs_has_container(index, entry->d_name)))
			symlink_remove(entry->d_name, index);
	}
	if (folder)
		closedir(folder);
}

void symlink_prune(void)
{
	prune(NO_DEVICE);
}

int symlink_create(const char *container, int index, struct error *error)
{
	struct symlink_path path = symlink_path(container);
	char target[32];
	int err;

	snprintf(target, sizeof(target), "../nbd%d", index);
	if (mkdir(SYMLINK_FOLDER, 0755) == 0)
		chmod(SYMLINK_FOLDER, 0755); /* Whatever the umask. */
	prune(index);
	if (symlink(target, path.text) == 0)
		return 0;

	err = -errno;
	if (linked_index(container) != NO_DEVICE)
		return error_set(error, err, "%s is another server's container of the same name",
				 path.text);
	return error_set(error, err, "cannot make %s: %s", path.text, strerror(-err));
}
