/* The rules that span several keys. Files and API edits obey the same ones. */
#pragma once

#include "config/types.h"

/* Where an error is: at one of the service's keys or, if that is NULL, at one of its backends. */
struct error_place {
	const char *key;
	size_t backend;
};

int validate_service(const struct service_config *service, struct error_place *place,
		     struct error *err);
int validate_vips_differ(const struct service_config *service, const struct service_config *earlier,
			 struct error *err);
int validate_service_count(size_t count, struct error *err);
int validate_backend_count(size_t in_service, size_t in_all, struct error *err);
int validate_table_memory(const struct config *config, struct error *err);
int validate_announce_table(uint32_t table, struct error *err);
