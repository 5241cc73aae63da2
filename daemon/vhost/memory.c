/* A page whose file has gone raises SIGBUS. The handler puts private memory in the file's place. */
#include "daemon/vhost/memory.h"

#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

/* A quarter of what a process may have. */
#define MAX_MAPPINGS 16384
#define MAX_MAPPED_BYTES (SIZE_MAX > UINT32_MAX ? 32768 * GIB : GIB)

/* Static, since a signal handler has no argument of ours. */
static struct {
	struct list files;
	unsigned count;
	uint64_t bytes;
	struct sigaction earlier;
} shared;

/* In two steps, since a refused MAP_FIXED may leave a hole. */
static bool replace(uint8_t *data, size_t size_bytes)
{
	uint8_t *blank = mmap(NULL, size_bytes, PROT_READ | PROT_WRITE,
			      MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

	return blank != MAP_FAILED && mremap(blank, size_bytes, size_bytes,
					     MREMAP_MAYMOVE | MREMAP_FIXED, data) != MAP_FAILED;
}

/* Page by page it would use up the process's mappings, but strict overcommit may allow no more. */
static void on_bus_error(int number, siginfo_t *info, void *context)
{
	list_for_each (file, &shared.files, struct shared_file, link) {
		uintptr_t into_bytes = (uintptr_t)info->si_addr - (uintptr_t)file->mapped;

		if (into_bytes < file->mapped_bytes &&
		    (replace(file->mapped, file->mapped_bytes) ||
		     replace(file->mapped + align_down(into_bytes, file->page_bytes),
			     file->page_bytes))) {
			*file->shrunk = true;
			return;
		}
	}
	sigaction(SIGBUS, &shared.earlier, NULL);
	raise(SIGBUS);
}

static void catch_bus_errors(void)
{
	if (shared.files.next)
		return;
	list_init(&shared.files);
	sigaction(SIGBUS, &(struct sigaction){.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO},
		  &shared.earlier);
}

int shared_file_map(struct shared_file *file, int fd, uint64_t offset_bytes, uint64_t size_bytes,
		    volatile bool *shrunk, struct error *error)
{
	struct stat status;

	if (fstat(fd, &status) || !S_ISREG(status.st_mode) || !size_bytes ||
	    !range_fits(offset_bytes, size_bytes, (uint64_t)status.st_size))
		return error_set(error, -EINVAL,
				 "its memory is not a file of the size that it says");

	/* That is the size of a huge page, in a file of those. */
	uint64_t page_bytes = max_u64((uint64_t)status.st_blksize & -(uint64_t)status.st_blksize,
				      (uint64_t)getpagesize());
	uint64_t skip_bytes = offset_bytes % page_bytes;
	uint64_t mapped_bytes = align_up(skip_bytes + size_bytes, page_bytes);

	if (shared.count == MAX_MAPPINGS || mapped_bytes > MAX_MAPPED_BYTES - shared.bytes)
		return error_set(error, -ENOMEM, "clients have shared too much memory");

	uint8_t *mapped = mmap(NULL, mapped_bytes, PROT_READ | PROT_WRITE,
			       MAP_SHARED | MAP_NORESERVE, fd, (off_t)(offset_bytes - skip_bytes));

	if (mapped == MAP_FAILED)
		return error_set(error, -ENOMEM, "its memory cannot be mapped: %m");
	madvise(mapped, mapped_bytes, MADV_DONTDUMP);
	madvise(mapped, mapped_bytes, MADV_DONTFORK);
	catch_bus_errors();
	*file = (struct shared_file){mapped + skip_bytes, .mapped = mapped, mapped_bytes,
				     page_bytes, shrunk};
	list_append(&shared.files, &file->link);
	shared.count++;
	shared.bytes += mapped_bytes;
	return 0;
}

void shared_file_unmap(struct shared_file *file)
{
	if (!file->data)
		return;
	list_remove(&file->link);
	shared.count--;
	shared.bytes -= file->mapped_bytes;
	munmap(file->mapped, file->mapped_bytes);
	*file = (struct shared_file){0};
}

int memory_add(struct guest_memory *memory, const struct vhost_region *place, int fd,
	       struct error *error)
{
	unsigned i = 0;

	while (i < memory->count && memory->regions[i].place.size_bytes)
		i++;
	if (i == MEMORY_MAX_REGIONS)
		return error_set(error, -E2BIG, "its memory has over %d regions",
				 MEMORY_MAX_REGIONS);

	int err = shared_file_map(&memory->regions[i].file, fd, place->file_offset_bytes,
				  place->size_bytes, &memory->shrunk, error);

	if (!err) {
		memory->regions[i].place = *place;
		memory->count += i == memory->count;
	}
	return err;
}

static void remove_region(struct memory_region *region)
{
	shared_file_unmap(&region->file);
	region->place = (struct vhost_region){0};
}

bool memory_remove(struct guest_memory *memory, const struct vhost_region *place)
{
	for (unsigned i = 0; i < memory->count; i++) {
		const struct vhost_region *has = &memory->regions[i].place;

		if (has->guest_address == place->guest_address &&
		    has->user_address == place->user_address &&
		    has->size_bytes == place->size_bytes) {
			remove_region(&memory->regions[i]);
			return true;
		}
	}
	return false;
}

void memory_clear(struct guest_memory *memory)
{
	while (memory->count)
		remove_region(&memory->regions[--memory->count]);
	memory->last_found = 0;
}

uint8_t *memory_find_user(const struct guest_memory *memory, uint64_t address, uint64_t size_bytes)
{
	for (unsigned i = 0; i < memory->count; i++) {
		const struct memory_region *region = &memory->regions[i];
		uint64_t into_bytes = address - region->place.user_address;

		if (region->file.data &&
		    range_fits(into_bytes, size_bytes, region->place.size_bytes))
			return region->file.data + into_bytes;
	}
	return NULL;
}

struct iovec memory_find_guest(struct guest_memory *memory, uint64_t address, uint64_t size_bytes)
{
	for (unsigned tried = 0; tried < memory->count; tried++) {
		const struct memory_region *region = &memory->regions[memory->last_found];
		uint64_t into_bytes = address - region->place.guest_address;

		if (into_bytes < region->place.size_bytes)
			return (struct iovec){
				region->file.data + into_bytes,
				min_u64(size_bytes, region->place.size_bytes - into_bytes)};
		if (++memory->last_found == memory->count)
			memory->last_found = 0;
	}
	return (struct iovec){0};
}

bool memory_read_guest(struct guest_memory *memory, uint64_t address, uint8_t *to,
		       size_t size_bytes)
{
	for (size_t done_bytes = 0; done_bytes < size_bytes;) {
		struct iovec from =
			memory_find_guest(memory, address + done_bytes, size_bytes - done_bytes);

		if (!from.iov_len)
			return false;
		memcpy(to + done_bytes, from.iov_base, from.iov_len);
		done_bytes += from.iov_len;
	}
	return true;
}
