/* Turns a config into JSON, from which the YAML, the state file and diffs are made. */
#pragma once

#include "config/keys.h"

/* `brief` leaves out what has its default, and writes a plain backend as its address. */
json_t *print_config(const struct config *config, bool brief);
/* The top-level keys, without the services. */
json_t *print_top(const struct config *config, bool brief);
json_t *print_service(const struct service_config *service, bool brief);
json_t *print_interfaces(const struct config *config);
/* NULL if the key has nothing to show. */
json_t *print_key(const struct key *key, const void *object, bool brief);
json_t *print_section(const struct section *section, const void *object, bool brief);
