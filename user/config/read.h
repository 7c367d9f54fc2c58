/* Turns a document into a config. Errors go to the document's err, with their line. */
#pragma once

#include "config/document.h"
#include "config/keys.h"

/*
 * Reads every key but the lists. A key that is left out gets its default, or with `patch` keeps its
 * value. `extra` names one more key to allow, or is NULL.
 */
int read_section(const struct document *document, const struct section *section,
		 const struct value *value, void *object, bool patch, const char *extra);

/* A valid service with one reference, or NULL. */
struct service_config *read_service(const struct document *document, const struct value *name,
				    const struct value *value, const char *extra);
