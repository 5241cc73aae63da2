/* Each record is one sector, so none is ever torn. The whole file is kept in memory. */
#include "daemon/layout/dirty_flags.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <systemd/sd-id128.h>
#include <unistd.h>

#include "util/log.h"

#define MAGIC "ancr-dirty-flags "
#define RECORD_BYTES 512
#define MAX_OWNERS (CONFIG_MAX_CONTAINERS + CONFIG_MAX_BACKENDS)
/* Flags in use, those of owners removed while not served, and lost flags of absent owners. */
#define MAX_FLAGS (3 * MAX_OWNERS)

struct dirty_flag {
	char state; /* 0 in a free record. */
	char owner;
	char name[RECORD_BYTES - 2];
};

struct dirty_flags {
	const struct state_dir *dir;
	int fd;
	bool complained;
	size_t count;
	char heading[RECORD_BYTES];
	struct dirty_flag records[MAX_FLAGS];
};

static int store(struct dirty_flags *flags, const char *bytes, size_t size_bytes, off_t record)
{
	ssize_t written = pwrite(flags->fd, bytes, size_bytes, record * RECORD_BYTES);

	return written < 0 ? -errno : (size_t)written < size_bytes ? -ENOSPC : 0;
}

static int store_flag(struct dirty_flags *flags, const struct dirty_flag *flag)
{
	return store(flags, (const char *)flag, sizeof(*flag), flag - flags->records + 1);
}

static int explain(const struct dirty_flags *flags, int err, struct error *error)
{
	return error_set(error, err, "cannot use %s/" DIRTY_FLAGS_FILE ": %s", flags->dir->path,
			 strerror(-err));
}

static void set_state(struct dirty_flags *flags, struct dirty_flag *flag, char state)
{
	struct error error;

	if (flag->state == state)
		return;
	flag->state = state;

	int err = store_flag(flags, flag);

	if (err && !flags->complained) {
		explain(flags, err, &error);
		log_error("%s; the next start may not report a loss of writes", error.message);
	}
	flags->complained = err;
}

void dirty_flag_set(struct dirty_flags *flags, struct dirty_flag *flag, enum flag_state state)
{
	set_state(flags, flag, (char)state);
}

void dirty_flag_remove(struct dirty_flags *flags, struct dirty_flag *flag)
{
	set_state(flags, flag, 0);
}

enum flag_state dirty_flag_state(const struct dirty_flag *flag)
{
	return (enum flag_state)flag->state;
}

struct dirty_flag *dirty_flag_get(struct dirty_flags *flags, enum flag_owner owner,
				  const char *name, struct error *error)
{
	struct dirty_flag *end = flags->records + flags->count, *vacant = end;

	for (struct dirty_flag *flag = flags->records; flag < end; flag++) {
		if (!flag->state)
			vacant = flag;
		else if (flag->owner == (char)owner && !strcmp(flag->name, name))
			return flag;
	}
	assert(vacant < flags->records + MAX_FLAGS);
	*vacant = (struct dirty_flag){.state = FLAG_CLEAN, .owner = (char)owner};
	snprintf(vacant->name, sizeof(vacant->name), "%s", name);

	int err = store_flag(flags, vacant);

	if (err) {
		vacant->state = 0;
		explain(flags, err, error);
		return NULL;
	}
	flags->count += vacant == end;
	return vacant;
}

static void format_heading(char heading[RECORD_BYTES], bool running)
{
	sd_id128_t boot = SD_ID128_NULL;

	sd_id128_get_boot(&boot);
	memset(heading, 0, RECORD_BYTES);
	snprintf(heading, RECORD_BYTES, MAGIC "%d\n%s%s\n", DIRTY_FLAGS_VERSION,
		 running ? "running " : "stopped", running ? SD_ID128_TO_STRING(boot) : "");
}

static bool heading_says(const struct dirty_flags *flags, bool running)
{
	char heading[RECORD_BYTES];

	format_heading(heading, running);
	return !memcmp(heading, flags->heading, RECORD_BYTES);
}

bool dirty_flags_server_was_killed(const struct dirty_flags *flags)
{
	return heading_says(flags, true);
}

int dirty_flags_sync(const struct dirty_flags *flags)
{
	return fdatasync(flags->fd) ? -errno : 0;
}

int dirty_flags_set_running(struct dirty_flags *flags, bool running, struct error *error)
{
	int err = dirty_flags_sync(flags);

	format_heading(flags->heading, running);
	err = err ? err : store(flags, flags->heading, RECORD_BYTES, 0);
	err = err ? err : dirty_flags_sync(flags);
	return err ? explain(flags, err, error) : 0;
}

static int load(struct dirty_flags *flags, struct error *error)
{
	const char *heading = flags->heading;
	struct iovec parts[] = {{flags->heading, RECORD_BYTES},
				{flags->records, sizeof(flags->records)}};

	flags->fd = openat(flags->dir->fd, DIRTY_FLAGS_FILE,
			   O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);

	ssize_t bytes = flags->fd < 0 ? -1 : readv(flags->fd, parts, ARRAY_SIZE(parts));

	if (bytes < 0)
		return explain(flags, -errno, error);
	if (!bytes)
		return dirty_flags_set_running(flags, false, error);
	flags->heading[RECORD_BYTES - 1] = '\0';
	if (bytes < RECORD_BYTES || strncmp(heading, MAGIC, strlen(MAGIC)) != 0)
		return error_set(error, -EBADMSG,
				 "%s/" DIRTY_FLAGS_FILE " is damaged, or is not ancrd's; move it "
				 "away, and check the containers if the last server crashed",
				 flags->dir->path);
	if (strtoul(heading + strlen(MAGIC), NULL, 10) > DIRTY_FLAGS_VERSION)
		return error_set(error, -EPROTONOSUPPORT,
				 "%s/" DIRTY_FLAGS_FILE " is of a newer version; use a newer ancrd",
				 flags->dir->path);
	flags->count = (size_t)bytes / RECORD_BYTES - 1;

	/* The last server may have died before it synced the heading. No record may overtake that.
	 */
	int err = dirty_flags_sync(flags);

	return err ? explain(flags, err, error) : 0;
}

static bool is_in(const struct layout *layout, const struct dirty_flag *flag)
{
	return flag->owner == FLAG_OF_BACKEND ? layout_find_backend(layout, flag->name) != NULL
					      : layout_find_container(layout, flag->name) != NULL;
}

int dirty_flags_open(const struct state_dir *dir, const struct layout *layout,
		     struct dirty_flags **opened, struct error *error)
{
	struct dirty_flags *flags = calloc(1, sizeof(*flags));

	if (!flags)
		return error_set(error, -ENOMEM, "out of memory");
	flags->dir = dir;

	int err = load(flags, error);

	if (err) {
		dirty_flags_close(flags);
		return err;
	}

	bool machine_crashed = !heading_says(flags, false) && !heading_says(flags, true);
	unsigned absent = 0;

	for (struct dirty_flag *flag = flags->records; flag < flags->records + flags->count;
	     flag++) {
		flag->name[NAME_BYTES - 1] = '\0';

		bool lost = flag->state && flag->state != FLAG_CLEAN &&
			    (flag->state != FLAG_OPEN || machine_crashed);

		if (flag->state && (is_in(layout, flag) || (lost && absent++ < MAX_OWNERS)))
			dirty_flag_set(flags, flag, lost ? FLAG_LOST : FLAG_CLEAN);
		else
			dirty_flag_remove(flags, flag);
	}
	*opened = flags;
	return 0;
}

void dirty_flags_close(struct dirty_flags *flags)
{
	if (flags && flags->fd >= 0)
		close(flags->fd);
	free(flags);
}
