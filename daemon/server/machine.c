/* Memory limits, and the process's standing with the kernel. */
#include "daemon/server/machine.h"

#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>

static struct rlimit inherited_descriptors;

static uint64_t read_limit(const char *root, const char *group, const char *file)
{
	char text[2 * PATH_MAX];
	uint64_t limit = 0;

	snprintf(text, sizeof(text), "%s%s/%s", root, group, file);

	FILE *stream = fopen(text, "re");

	if (stream && fgets(text, sizeof(text), stream))
		limit = strtoull(text, NULL, 10);
	if (stream)
		fclose(stream);
	return limit ? limit : UINT64_MAX;
}

/* The least limit of a group and its ancestors. Uses `group` up. */
static uint64_t group_limit(const char *root, char *group, const char *file)
{
	uint64_t limit = read_limit(root, group, file);

	for (char *slash; (slash = strrchr(group, '/'));) {
		*slash = '\0';
		limit = min_u64(limit, read_limit(root, group, file));
	}
	return limit;
}

/* Each line is ID:CONTROLLERS:PATH; version 2 names no controllers. See cgroups(7). */
static uint64_t cgroup_limit(void)
{
	FILE *stream = fopen("/proc/self/cgroup", "re");
	uint64_t limit = UINT64_MAX;
	char line[PATH_MAX];

	while (stream && fgets(line, sizeof(line), stream)) {
		char *group = strstr(line, ":/");

		line[strcspn(line, "\n")] = '\0';
		if (group && !strncmp(line, "0::", 3))
			limit = min_u64(limit,
					group_limit("/sys/fs/cgroup", group + 1, "memory.max"));
		else if (group && strstr(line, ":memory:"))
			limit = min_u64(limit, group_limit("/sys/fs/cgroup/memory", group + 1,
							   "memory.limit_in_bytes"));
	}
	if (stream)
		fclose(stream);
	return limit;
}

uint64_t machine_memory_bytes(void)
{
	return min_u64((uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE),
		       cgroup_limit());
}

void machine_claim(void)
{
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);

	getrlimit(RLIMIT_NOFILE, &inherited_descriptors);
	setrlimit(RLIMIT_NOFILE,
		  &(struct rlimit){inherited_descriptors.rlim_max, inherited_descriptors.rlim_max});

	/*
	 * Reclaim may write to a kernel device that we serve, so it must not wait for us. Only the
	 * code is locked: the cache's memory could not be given back if it were.
	 */
	if (!prctl(PR_SET_IO_FLUSHER, 1, 0, 0, 0))
		mlockall(MCL_CURRENT | MCL_ONFAULT);
}

bool machine_is_io_flusher(void)
{
	return prctl(PR_GET_IO_FLUSHER, 0, 0, 0, 0) == 1;
}

void machine_unclaim(void)
{
	signal(SIGPIPE, SIG_DFL);
	signal(SIGXFSZ, SIG_DFL);
	setrlimit(RLIMIT_NOFILE, &inherited_descriptors);
	prctl(PR_SET_IO_FLUSHER, 0, 0, 0, 0);
}

bool machine_overcommits(void)
{
	struct rlimit space;

	return read_limit("/proc/sys/vm", "", "overcommit_memory") != 2 &&
	       !getrlimit(RLIMIT_AS, &space) && space.rlim_cur == RLIM_INFINITY;
}
