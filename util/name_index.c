/* A digital search tree: at depth N, bit N of a name's hash chooses the child. */
#include "util/name_index.h"

#include <string.h>

#include "util/rng.h"

static uint64_t hash_name(const char *name)
{
	uint64_t hash = 0;

	while (*name)
		hash = hash_u64(hash + (uint8_t)*name++);
	return hash;
}

/* The pointer that leads to `entry`; or for NULL, the vacant one on this hash's path. */
static struct name_entry **place_of(struct name_index *index, uint64_t hash,
				    const struct name_entry *entry)
{
	struct name_entry **place = &index->root;

	for (; *place != entry; hash >>= 1)
		place = &(*place)->child[hash & 1];
	return place;
}

void name_index_add(struct name_index *index, struct name_entry *entry, const char *name)
{
	*entry = (struct name_entry){.name = name, .hash = hash_name(name)};
	*place_of(index, entry->hash, NULL) = entry;
}

/* Any leaf below an entry can take its place, since its path leads through there. */
void name_index_remove(struct name_index *index, const struct name_entry *entry)
{
	struct name_entry **place = place_of(index, entry->hash, entry), **leaf = place;

	while ((*leaf)->child[0] || (*leaf)->child[1])
		leaf = &(*leaf)->child[!(*leaf)->child[0]];

	struct name_entry *heir = *leaf;

	*leaf = NULL;
	if (heir == entry)
		return;
	heir->child[0] = entry->child[0];
	heir->child[1] = entry->child[1];
	*place = heir;
}

struct name_entry *name_index_find(const struct name_index *index, const char *name)
{
	uint64_t hash = hash_name(name);
	struct name_entry *entry = index->root;

	for (uint64_t path = hash; entry && (entry->hash != hash || strcmp(entry->name, name) != 0);
	     path >>= 1)
		entry = entry->child[path & 1];
	return entry;
}
