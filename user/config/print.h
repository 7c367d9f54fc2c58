/* From the model to JSON, which the YAML printer, the state file and diffs all start from. */
#pragma once

#include "config/keys.h"

/* `brief` leaves out what has its default, and writes a plain backend as its address. */
json_t *print_config(const struct config *config, bool brief);
/* All but the services. */
json_t *print_top(const struct config *config, bool brief);
json_t *print_service(const struct service_config *service, bool brief);
json_t *print_interfaces(const struct config *config);
/* NULL if the key has nothing to show. */
json_t *print_key(const struct key *key, const void *object, bool brief);
json_t *print_section(const struct section *section, const void *object, bool brief);
