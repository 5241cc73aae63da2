/* Loading librbd. It is never unloaded, as its threads may outlive an image. */
#include "blkmap/drivers/rbd/library.h"

#include <dlfcn.h>
#include <errno.h>
#include <pthread.h>

struct ceph_functions ceph;

static int load(struct error *error)
{
	void *library = dlopen("librbd.so.1", RTLD_NOW | RTLD_LOCAL);
	const char *missing = NULL;

	if (!library)
		return error_set(error, -ELIBACC,
				 "Ceph backends need librbd; install the package librbd1 (%s)",
				 dlerror());

#define RESOLVE(name)                                                                              \
	ceph.name = dlsym(library, #name);                                                         \
	missing = ceph.name ? missing : #name;
	CEPH_FUNCTIONS(RESOLVE)
#undef RESOLVE

	if (missing)
		return error_set(error, -ELIBBAD,
				 "this librbd lacks %s; install librbd1 of Ceph 16 or later",
				 missing);
	return 0;
}

int ceph_load(struct error *error)
{
	static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
	static bool loaded;
	int err = 0;

	pthread_mutex_lock(&mutex);
	if (!loaded)
		err = load(error);
	loaded = !err;
	pthread_mutex_unlock(&mutex);
	return err;
}
