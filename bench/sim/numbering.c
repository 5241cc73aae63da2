/* A directory reserves addresses for all that it may hold, so a full one gives way to a larger. */
#include "bench/sim/numbering.h"

#include <errno.h>

#define FIRST_ROOM 65536

static int grow(struct numbering *numbering)
{
	struct numbering larger = {.room = numbering->room ? 2 * numbering->room : FIRST_ROOM};

	if (directory_init(&larger.directory, larger.room)) {
		numbering_destroy(&larger);
		return -ENOMEM;
	}
	for (slot_id id = 0; id < numbering->directory.count; id++)
		directory_add(&larger.directory, directory_entry(&numbering->directory, id)->key);
	numbering_destroy(numbering);
	*numbering = larger;
	return 0;
}

slot_id numbering_of(struct numbering *numbering, block_key key)
{
	if (numbering->directory.count == numbering->room && grow(numbering))
		return SLOT_NONE;

	slot_id id = directory_find(&numbering->directory, key);

	return id == SLOT_NONE ? directory_add(&numbering->directory, key) : id;
}

void numbering_destroy(struct numbering *numbering)
{
	directory_destroy(&numbering->directory);
}
