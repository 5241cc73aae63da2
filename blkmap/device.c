/* A device's life, from opening its source to closing it. */
#include "blkmap/base_device.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MISSING_LATENCY_NS NS_PER_MS

/* A drive in one allocation with copies of its configuration's strings. */
static struct drive *drive_allocate(const struct device_config *original)
{
	struct device_config config = *original;
	const char **strings[] = {&config.name,	       &config.source,	  &config.tls_certificates,
				  &config.tls_psk,     &config.ceph_conf, &config.ceph_user,
				  &config.ceph_keyring};
	size_t size_bytes = sizeof(struct drive);

	for (size_t i = 0; i < ARRAY_SIZE(strings); i++)
		size_bytes += *strings[i] ? strlen(*strings[i]) + 1 : 0;

	struct drive *drive = calloc(1, size_bytes);

	if (!drive)
		return NULL;

	char *next = (char *)(drive + 1);

	for (size_t i = 0; i < ARRAY_SIZE(strings); i++) {
		const char *text = *strings[i];

		if (text) {
			*strings[i] = next;
			next = stpcpy(next, text) + 1;
		}
	}
	if (!config.timeout_ns)
		config.timeout_ns = DEVICE_DEFAULT_TIMEOUT_NS;
	drive->device.config = config;
	list_init(&drive->device.watchers);
	link_init(drive);
	return drive;
}

static void guess_latency(struct device *device, uint64_t guess_ns)
{
	const struct device_config *config = &device->config;

	if (config->emulation)
		guess_ns += emulation_typical_ns(config->emulation);
	latency_init(&device->latency, config->latency_ns ? config->latency_ns : guess_ns,
		     config->latency_ns != 0);
	device->seek_latency = device->latency;
}

static void describe(struct device *device, const struct medium *medium)
{
	device->size_bytes = medium->size_bytes;
	device->alignment_bytes = medium->alignment_bytes;
	device->read_only = device->config.read_only || medium->read_only;
	device->direct = medium->direct;
	memcpy(device->identity, medium->identity, sizeof(device->identity));
	memcpy(device->identity_v1, *medium->identity_v1 ? medium->identity_v1 : medium->identity,
	       sizeof(device->identity_v1));
	device->footprint = medium->footprint;
	device->cannot_sync = medium->cannot_sync;
	device->tls = medium->tls;
	guess_latency(device, medium->latency_guess_ns);
}

int device_open(const struct device_config *config, struct device **device, struct error *error)
{
	struct drive *drive = drive_allocate(config);
	struct medium *medium;

	if (!drive)
		return error_set(error, -ENOMEM, "out of memory");
	drive->driver = config->driver ? config->driver : driver_find(config->source);

	int err = drive->driver->open(&drive->device.config, &medium, error);

	if (!err) {
		drive->medium = medium;
		describe(&drive->device, medium);
		drive->ever_synced = drive->device.read_only;
		if (queue_init(drive))
			err = error_set(error, -ENOMEM, "out of memory");
	}
	if (err)
		device_close(&drive->device);
	else
		*device = &drive->device;
	return err;
}

struct device *device_missing(const struct device_config *config)
{
	struct drive *drive = drive_allocate(config);

	if (!drive)
		return NULL;
	drive->device.alignment_bytes = 1;
	drive->device.read_only = config->read_only;
	snprintf(drive->fault, sizeof(drive->fault), "it was absent when the server started");
	guess_latency(&drive->device, MISSING_LATENCY_NS);
	queue_init(drive);
	return &drive->device;
}

bool device_shares_storage(const struct device *device, const struct device *other)
{
	return (*device->identity && !strcmp(device->identity, other->identity)) ||
	       footprints_overlap(&device->footprint, &other->footprint);
}

int device_start(struct device *device, struct loop *loop, struct error *error)
{
	struct drive *drive = drive_of(device);

	device->loop = loop;
	return drive->medium ? link_start(drive, error) : 0;
}

void device_stop(struct device *device, struct task *stopped)
{
	struct drive *drive = drive_of(device);

	drive->stopped = stopped;
	queue_fail_waiting(drive, -ESHUTDOWN);
	link_stop(drive);
}

void device_close(struct device *device)
{
	struct drive *drive = drive_of(device);

	worker_destroy(drive->opener);
	if (drive->medium)
		drive->driver->close(drive->medium);
	free(drive->bounce.data);
	free(drive->flights);
	free(drive);
}
