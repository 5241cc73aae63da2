/* Finds structs by name in logarithmic time. Entries are intrusive, so nothing is allocated. */
#pragma once

#include <stdint.h>

struct name_entry {
	const char *name;
	uint64_t hash;
	struct name_entry *child[2];
};

/* A zeroed struct is empty. It may be moved by assignment. */
struct name_index {
	struct name_entry *root;
};

/* The name stays as it is until the entry is removed. */
void name_index_add(struct name_index *index, struct name_entry *entry, const char *name);
void name_index_remove(struct name_index *index, const struct name_entry *entry);

/* By exact name, or NULL. */
struct name_entry *name_index_find(const struct name_index *index, const char *name);
