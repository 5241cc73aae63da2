/* A container's move as it is administered: moves.c begins it, and relocation.c sees it through. */
#pragma once

#include "daemon/admin/internal.h"
#include "daemon/admin/old_copy.h"
#include "daemon/cache/move.h"

struct relocation {
	struct admin *admin;
	struct volume *volume;
	struct spans target;
	struct move_options options;
	struct admin_command *command; /* Waits for the start, or for the cancelling; or NULL. */
	bool copying;		       /* It can still be cancelled. */

	struct move move;
	struct byte_range skipped; /* The latest unreadable sectors in a row, yet to be logged. */
	struct admin_command ending;
	struct commit commit;
	struct error store_error;
	struct old_copy old_copy;
	struct task step;
	enum move_phase outcome; /* Once the copy has ended. */
};

#define relocation_of(pointer, member) container_of(pointer, struct relocation, member)

/* A stop waits for it until it is freed. NULL if out of memory. */
struct relocation *relocation_create(struct admin *admin, struct volume *volume,
				     struct move_options options);
void relocation_free(struct relocation *relocation);

/* Its target is on record. It frees itself in the end. */
void relocation_start(struct relocation *relocation);

static inline struct layout_container *relocation_entry(const struct layout *layout,
							const struct relocation *relocation)
{
	return layout_find_container(layout, relocation->volume->container->name);
}
