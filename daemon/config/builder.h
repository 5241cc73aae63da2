/* How the readers of the command line and of the file fill in a configuration. */
#pragma once

#include "daemon/config/setting.h"

/* A string that lives as long as the configuration. NULL if out of memory. */
char *config_string(struct config *config, const char *format, ...) PRINTF_LIKE(2, 3);

/* A file's or an image's name. For a URI, the export, or else the host or the socket. */
char *config_base_name(struct config *config, const char *source);

/* These return NULL if the name is bad or taken, or there are too many. */
struct backend_config *config_add_backend(struct config *config, const char *name, unsigned line,
					  struct error *error);
struct container_config *config_add_container(struct config *config, const char *name,
					      unsigned line, struct error *error);

/* Take in the file's sections and keys. */
int config_read_file(struct config *config, const char *path, struct error *error);
int config_read_text(struct config *config, const char *path, const char *text, size_t size_bytes,
		     struct error *error);

/* Read "BACKEND[:OFFSET[:LENGTH]]...", once every backend is known. */
int config_parse_map(const struct config *config, const char *text, struct spans *map,
		     struct error *error);

/* Apply the defaults, and check what depends on more than one line. */
int config_finish(struct config *config, struct error *error);

void config_print_help(void);
