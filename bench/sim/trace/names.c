/* A cloud's trace has thousands of disks and billions of rows, so the names lie in a tree. */
#include "bench/sim/trace/names.h"

#include <errno.h>
#include <inttypes.h>
#include <search.h>
#include <stdlib.h>
#include <string.h>

struct name {
	const char *text; /* In the tree, it follows this struct. */
	uint64_t number;
};

static int compare_names(const void *a, const void *b)
{
	return strcmp(((const struct name *)a)->text, ((const struct name *)b)->text);
}

static int add_name(struct names *names, const char *text, uint64_t number)
{
	size_t bytes = strlen(text) + 1;
	struct name *name = malloc(sizeof(*name) + bytes);

	if (!name)
		return -ENOMEM;
	*name = (struct name){memcpy(name + 1, text, bytes), number};
	if (!tsearch(name, &names->tree, compare_names)) {
		free(name);
		return -ENOMEM;
	}
	names->taken[number] = true;
	return 0;
}

int names_number(struct names *names, const char *name, uint64_t preferred, uint64_t limit,
		 uint64_t *number, struct error *error)
{
	struct name **known = tfind(&(struct name){.text = name}, &names->tree, compare_names);

	if (known) {
		*number = (*known)->number;
		return 0;
	}

	const bool *vacant = preferred < limit
				     ? memchr(names->taken + preferred, false, limit - preferred)
				     : NULL;

	if (!vacant)
		return error_set(error, -EINVAL,
				 "\"%.60s\" is past the limit of %" PRIu64 " containers", name,
				 limit);
	*number = (uint64_t)(vacant - names->taken);
	return add_name(names, name, *number) ? error_set(error, -ENOMEM, "out of memory") : 0;
}

void names_destroy(struct names *names)
{
	tdestroy(names->tree, free);
}
