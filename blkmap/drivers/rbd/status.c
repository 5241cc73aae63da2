/*
 * Allocation status, from the image's difference to an empty one. librbd reports the extents in
 * no promised order, so they are first marked on a grid of cells. A cell with any data is data.
 */
#include "blkmap/drivers/rbd/image.h"

#define CELL_BYTES (64 * KIB)
#define WINDOW_BYTES GIB

struct window {
	uint64_t start_bytes, end_bytes;
	bool has_data[WINDOW_BYTES / CELL_BYTES];
};

static int mark_extent(uint64_t offset, size_t length, int exists, void *argument)
{
	struct window *window = argument;
	uint64_t end = min_u64(offset + length, window->end_bytes);

	offset = align_down(max_u64(offset, window->start_bytes), CELL_BYTES);
	for (; exists && offset < end; offset += CELL_BYTES)
		window->has_data[(offset - window->start_bytes) / CELL_BYTES] = true;
	return 0;
}

/*
 * The object map answers without asking about each object. But librbd before 16.2.8 then leaves
 * out what a clone inherits, and misplaces extents unless the range is whole objects and the
 * striping is plain.
 */
static bool may_use_object_map(const struct image *image, uint64_t start_bytes)
{
	uint64_t inherited_bytes;

	return (image->features & RBD_FEATURE_FAST_DIFF) &&
	       !(image->features & RBD_FEATURE_STRIPINGV2) &&
	       ceph.rbd_get_overlap(image->handle, &inherited_bytes) >= 0 &&
	       start_bytes >= inherited_bytes;
}

int64_t image_status(const struct image *image, const struct io *io)
{
	uint64_t unit = max_u64(image->object_bytes, CELL_BYTES);
	uint64_t at = io->offset_bytes;
	struct window window = {.start_bytes = align_down(at, unit)};
	uint64_t end = min_u64(at + io->length_bytes, window.start_bytes + WINDOW_BYTES);
	int err;

	window.end_bytes = min_u64(align_up(end, unit), image->size_bytes);
	err = ceph.rbd_diff_iterate2(
		image->handle, NULL, window.start_bytes, window.end_bytes - window.start_bytes,
		true, may_use_object_map(image, window.start_bytes), mark_extent, &window);
	if (err < 0)
		return err;

	while (at < end) {
		uint64_t next = min_u64(align_down(at, CELL_BYTES) + CELL_BYTES, end);
		bool data = window.has_data[(at - window.start_bytes) / CELL_BYTES];

		if (!allocation_add(io->allocation, next - at,
				    data ? 0 : ALLOCATION_HOLE | ALLOCATION_ZERO))
			break;
		at = next;
	}
	return (int64_t)(at - io->offset_bytes);
}
