/* The lists of a layout. */
#include "daemon/layout/layout.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "util/text.h"

void layout_init(struct layout *layout)
{
	*layout = (struct layout){0};
	list_init(&layout->backends);
	list_init(&layout->containers);
	list_init(&layout->removed_backends);
	list_init(&layout->deleted_containers);
}

static void free_container(struct layout_container *container)
{
	spans_clear(&container->map);
	spans_clear(&container->target);
	free(container);
}

void layout_clear(struct layout *layout)
{
	list_for_each (backend, &layout->backends, struct layout_backend, link)
		free(backend);
	list_for_each (container, &layout->containers, struct layout_container, link)
		free_container(container);
	list_for_each (tombstone, &layout->removed_backends, struct tombstone, link)
		free(tombstone);
	list_for_each (tombstone, &layout->deleted_containers, struct tombstone, link)
		free(tombstone);
	layout_init(layout);
}

static void copy_heading(struct layout *to, const struct layout *from)
{
	to->id = from->id;
	to->serial = from->serial;
	memcpy(to->default_container, from->default_container, NAME_BYTES);
}

void layout_replace(struct layout *layout, struct layout *other)
{
	layout_clear(layout);
	list_take(&layout->backends, &other->backends);
	list_take(&layout->containers, &other->containers);
	list_take(&layout->removed_backends, &other->removed_backends);
	list_take(&layout->deleted_containers, &other->deleted_containers);
	copy_heading(layout, other);
}

static int copy_tombstones(struct list *to, const struct list *from, struct error *error)
{
	list_for_each (tombstone, from, struct tombstone, link)
		if (tombstones_add(to, tombstone->name, error))
			return -ENOMEM;
	return 0;
}

int layout_copy(struct layout *to, const struct layout *from, struct error *error)
{
	list_for_each (backend, &from->backends, struct layout_backend, link) {
		struct layout_backend *copy = malloc(sizeof(*copy));

		if (!copy)
			return error_set(error, -ENOMEM, "out of memory");
		*copy = *backend;
		list_append(&to->backends, &copy->link);
	}
	list_for_each (container, &from->containers, struct layout_container, link) {
		struct layout_container *copy = layout_add_container(to, container->name, error);

		if (!copy || spans_extend(&copy->map, &container->map, error) ||
		    spans_extend(&copy->target, &container->target, error))
			return -ENOMEM;
		copy->stored = container->stored;
		copy->read_only = container->read_only;
		copy->move = container->move;
	}
	copy_heading(to, from);
	if (copy_tombstones(&to->removed_backends, &from->removed_backends, error))
		return -ENOMEM;
	return copy_tombstones(&to->deleted_containers, &from->deleted_containers, error);
}

struct layout_backend *layout_find_backend(const struct layout *layout, const char *name)
{
	list_for_each (backend, &layout->backends, struct layout_backend, link)
		if (!strcmp(backend->name, name))
			return backend;
	return NULL;
}

struct layout_container *layout_find_container(const struct layout *layout, const char *name)
{
	list_for_each (container, &layout->containers, struct layout_container, link)
		if (!strcmp(container->name, name))
			return container;
	return NULL;
}

struct layout_backend *layout_add_backend(struct layout *layout, const char *name,
					  struct error *error)
{
	struct layout_backend *backend = calloc(1, sizeof(*backend));

	if (!backend) {
		error_format(error, "out of memory");
		return NULL;
	}
	snprintf(backend->name, sizeof(backend->name), "%s", name);
	list_append(&layout->backends, &backend->link);
	return backend;
}

struct layout_container *layout_add_container(struct layout *layout, const char *name,
					      struct error *error)
{
	struct layout_container *container = calloc(1, sizeof(*container));

	if (!container) {
		error_format(error, "out of memory");
		return NULL;
	}
	snprintf(container->name, sizeof(container->name), "%s", name);
	list_append(&layout->containers, &container->link);
	return container;
}

void layout_drop_backend(struct layout_backend *backend)
{
	list_remove(&backend->link);
	free(backend);
}

void layout_drop_container(struct layout_container *container)
{
	list_remove(&container->link);
	free_container(container);
}

int layout_set_map(struct layout_container *container, const struct spans *map, struct error *error)
{
	spans_clear(&container->map);
	spans_clear(&container->target);
	container->move = (struct move_options){0};
	container->stored = true;
	return spans_extend(&container->map, map, error);
}

void layout_keep_default(struct layout *layout)
{
	if (layout_find_container(layout, layout->default_container))
		return;
	*layout->default_container = '\0';
	if (!list_empty(&layout->containers))
		memcpy(layout->default_container,
		       list_first(&layout->containers, struct layout_container, link)->name,
		       NAME_BYTES);
}

void layout_identify(struct layout_backend *backend, const struct device *device)
{
	backend->size_bytes = device->size_bytes;
	text_escape(backend->identity, sizeof(backend->identity), device->identity);
}

static bool has_identity(const struct layout_backend *backend, const char *identity)
{
	char escaped[sizeof(backend->identity)];

	text_escape(escaped, sizeof(escaped), identity);
	return *escaped && !strcmp(escaped, backend->identity);
}

bool layout_recognises(const struct layout_backend *backend, const struct device *device)
{
	return has_identity(backend, device->identity) ||
	       has_identity(backend, device->identity_v1);
}

const struct layout_backend *layout_find_storage(const struct layout *layout,
						 const struct device *device)
{
	list_for_each (backend, &layout->backends, struct layout_backend, link)
		if (layout_recognises(backend, device))
			return backend;
	return NULL;
}

bool layout_stores_on(const struct layout *layout, const char *backend)
{
	list_for_each (container, &layout->containers, struct layout_container, link)
		if (container->stored && layout_container_uses(container, backend))
			return true;
	return false;
}

bool layout_pins(const struct layout *layout, const struct layout_backend *backend)
{
	return backend->live || layout_stores_on(layout, backend->name);
}

bool tombstones_have(const struct list *tombstones, const char *name)
{
	list_for_each (tombstone, tombstones, struct tombstone, link)
		if (!strcmp(tombstone->name, name))
			return true;
	return false;
}

int tombstones_add(struct list *tombstones, const char *name, struct error *error)
{
	if (tombstones_have(tombstones, name))
		return 0;

	struct tombstone *tombstone = calloc(1, sizeof(*tombstone));

	if (!tombstone)
		return error_set(error, -ENOMEM, "out of memory");
	snprintf(tombstone->name, sizeof(tombstone->name), "%s", name);
	list_append(tombstones, &tombstone->link);
	return 0;
}
