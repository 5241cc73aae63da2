/*
 * The running server: the loop, the cache, and the backends and containers that it serves. Other
 * modules may read these structs; they change only through admin/admin.h.
 */
#pragma once

#include "daemon/cache/container.h"
#include "daemon/config/config.h"
#include "daemon/export/export.h"
#include "daemon/layout/state.h"
#include "daemon/server/advisor_feed.h"
#include "daemon/server/losses.h"
#include "daemon/write_log/write_log.h"
#include "util/overwrite.h"
#include "util/worker.h"

struct admin;
struct endpoints;
struct latecomers;
struct relocation;

/* Where a backend or a container was defined. */
enum origin {
	ORIGIN_CONFIG, /* The configuration file or the command line. */
	ORIGIN_LIVE,   /* ancrctl. */
};

/* What was found on some storage, such as "holds a file system (ext4)"; or empty. */
struct contents {
	char text[512];
	uint32_t uuid_crc;   /* Of the signature's UUID, or of the bytes at its magic; or 0. */
	bool is_tier;	     /* It begins as a tier does, and its front has no other signature. */
	uint64_t tier_bytes; /* How much of it that tier had; 0 if its superblock is not valid. */
};

struct backend {
	struct list link;
	struct name_entry by_name;
	struct server *server;
	struct device *device;	       /* Its `config` holds the name and the source. */
	struct backend_config options; /* Those in force. Their strings are the device's. */
	struct tier_layer tier_layer;
	struct log_layer log_layer;
	enum origin origin;
	struct contents contents;
	struct file_id source_id; /* What its path led to when it was opened. */
	bool silent;		  /* It is missing because its path did not answer. */
	bool unchecked;		  /* --check could not look at it, since a running server has it. */

	/* Of our label on it. Both are 0 while we do not know what lies there. */
	uint64_t label_serial;
	size_t label_bytes;
	bool label_unread; /* It may be of a later state, so it is kept, and the space with it. */

	/* For losses.c. */
	struct dirty_flag *flag;
	struct device_watcher watcher;
};

enum move_phase {
	MOVE_NONE, /* Not since the server started. */
	MOVE_RUNNING,
	MOVE_DONE,
	MOVE_CANCELLED,
	MOVE_FAILED,
};

#define MOVE_LISTED_RANGES 64

struct byte_range {
	uint64_t offset_bytes, length_bytes;
};

/* A container's present move, or else its last. */
struct move_report {
	enum move_phase phase;
	char backend[CONTAINER_NAME_MAX + 1]; /* The target. */
	uint64_t rate_bytes_per_s;	      /* 0: no limit. */
	struct error failure;		      /* If it failed. */
	struct error old_copy; /* What has become of that, if it had a signature; or empty. */

	/* What was zeroed since it could not be read, and the first of its ranges. */
	uint64_t unreadable_bytes;
	unsigned unreadable_count;
	struct byte_range unreadable[MOVE_LISTED_RANGES];
};

/* A container as it is administered: its part of the cache, its export, and its move. */
struct volume {
	struct list link;
	struct name_entry by_name;
	struct server *server;
	struct container *container;
	struct export *export;
	enum origin origin;
	struct move_report move;
	struct container_options options; /* Those in force. A read-only backend does not show. */
	bool crashed; /* A crash may have lost its writes, and nobody has accepted that yet. */
	struct dirty_flag *flag;

	/* The admin's. */
	struct relocation *relocation; /* Or NULL. */
	unsigned internal_requests;    /* Its own requests that are running. */
	bool closed;		       /* To new clients and internal requests. */
	struct task *idle;	       /* Waits for the internal requests to end. */
};

/* ancrd sets it up, and admin changes the first group. Each part of the last has its own module. */
struct server {
	struct config config; /* `config.settings` follows `ancrctl set`. */
	struct state_dir state_dir;
	struct layout layout; /* Every backend is in it, and every volume. */
	uint64_t next_serial; /* The layout's, once all labels are judged: see server_overrule(). */
	struct list backends;
	struct list volumes;
	struct name_index backend_names, volume_names;

	struct loop loop;
	struct worker *worker;
	uint64_t started_ns;

	struct cache *cache;
	struct tier *tier;	     /* Or NULL. */
	struct write_log *write_log; /* The tier's, once it has started; or NULL. */
	bool log_is_orphan; /* It may hold writes, and the state directory has been lost since. */
	bool tier_unusable; /* The start has left the layout's tier alone. */
	struct advisor_feed advisor_feed;
	struct losses losses;
	struct exports *exports;
	struct admin *admin;
	struct latecomers *latecomers;
	struct endpoints *endpoints; /* The front ends and the control socket. */
};

/* By exact name, or NULL. */
struct backend *server_find_backend(const struct server *server, const char *name);
struct volume *server_find_volume(const struct server *server, const char *name);

/* What `create`, `resize` and `move` may take from this backend, if need be with its label's place.
 */
uint64_t server_room_bytes(const struct server *server, const struct backend *backend);

/* The same, but for a label that guards containers. */
uint64_t server_free_bytes(const struct server *server, const struct backend *backend);

/* Why the backend's unused bytes are not free space ("holds a file system"...), or NULL. */
const char *server_reserved_for(const struct server *server, const struct backend *backend);

/* Whether it refuses clients until `clear-error`. */
bool volume_is_held(const struct volume *volume);

/* How much of a running move is behind it. */
uint64_t volume_moved_bytes(const struct volume *volume);

const char *origin_name(enum origin origin);	    /* "config" or "live" */
const char *move_phase_name(enum move_phase phase); /* "none", "running", "done"... */

/* From here on, for the server's own modules. */

/* Put a backend that has its server and its device on the list, and take it off. */
void server_add_backend(struct backend *backend);
void server_remove_backend(struct backend *backend);

/* Make it read-only if a backend has turned out to be. */
void volume_heed_backends(struct volume *volume);

/* The write log is closed for it. */
void backend_rename(struct backend *backend, const char *name);

/* It has no clients. It takes the name even if a front end then fails to serve it. */
int volume_rename(struct volume *volume, const char *name, struct error *error);

/* The configuration's section for a backend; NULL if there is none, or ancrctl removed that one. */
const struct backend_config *server_backend_section(const struct server *server,
						    const char *backend);

/* ORIGIN_CONFIG if that section gives its path. */
enum origin server_backend_origin(const struct server *server, const char *backend);

/*
 * What a start would use: the section's options or else the defaults, with the saved settings on
 * top. A backend's strings last until the configuration or the layout changes.
 */
struct server_settings server_configured_settings(const struct server *server);
struct backend_config server_backend_options(const struct server *server, const char *backend);
struct container_options server_container_options(const struct server *server, const char *name);

/* Put options in force. Of a device that is open, only the live ones change anything. */
void backend_configure(struct backend *backend, const struct backend_config *options);
void volume_configure(struct volume *volume, const struct container_options *options);

/* Whether only the tier lies on it; or nothing does, and the configuration's tier would. */
bool server_backend_is_tiers(const struct server *server, const struct layout_backend *entry);

/* --check only asks an NBD server about its export, since some exit when a client has left. */
bool server_can_read(const struct device *device);

/* Whether --accept-backend names it. */
bool server_accepts_backend(const struct server *server, const char *name);

/*
 * Consent gives up a label, so the layout's serial must pass that label's. That waits until all
 * backends are judged, or their labels would look like earlier ones.
 */
void server_overrule(struct server *server, const struct layout *labelled);
void server_pass_overruled(struct server *server);

/* Put the backend's name, and the line of its path, in front of the message. */
void server_blame_backend(const struct server *server, const char *name, struct error *error);

/* For device_open(). Its strings are the entry's and the options'. */
struct device_config server_device_config(const struct server *server,
					  const struct layout_backend *entry,
					  const struct backend_config *options);

/* The container to which the configuration gives all of this backend, or NULL. */
const char *server_whole_owner(const struct server *server, const char *backend);

/* Fill an empty map. The spans' backends exist, and their lengths are known. */
int server_build_map(const struct server *server, const struct spans *spans, struct map *map,
		     struct error *error);

/*
 * Create a container, and export it. Its backends and its section are looked up in `plan`, which is
 * the server or what that is about to become. If `*created` has been set, it is there to be
 * destroyed even after a failure.
 */
int volume_create(struct server *server, const struct server *plan, const char *name,
		  const struct spans *spans, const struct container_options *options,
		  struct volume **created, struct error *error);

/* The same for a snapshot of a volume whose writes are paused and flushed, with this space. */
int volume_create_snapshot(const struct volume *origin, const char *name, const struct spans *space,
			   struct volume **created, struct error *error);

/* It has no clients, internal requests or move. `destroyed` is queued once its devices are let go.
 */
void volume_destroy(struct volume *volume, struct task *destroyed);
