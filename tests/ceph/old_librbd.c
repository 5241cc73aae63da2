/* Stands in front of librbd, with the fault of those before 16.2.8: fast diffs omit the parent. */
#include <dlfcn.h>
#include <rbd/librbd.h>

int rbd_diff_iterate2(rbd_image_t image, const char *fromsnapname, uint64_t ofs, uint64_t len,
		      uint8_t include_parent, uint8_t whole_object,
		      int (*cb)(uint64_t, size_t, int, void *), void *arg)
{
	typeof(&rbd_diff_iterate2) real = dlsym(RTLD_NEXT, "rbd_diff_iterate2");

	return real(image, fromsnapname, ofs, len, include_parent && !whole_object, whole_object,
		    cb, arg);
}
