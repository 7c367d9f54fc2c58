/* Describes how two configs differ, and finds differences that would break open flows. */
#include <stdlib.h>
#include <string.h>

#include "config/config.h"
#include "config/print.h"

/* Releases the value. A single word is printed as it is, and anything else as JSON. */
static char *describe(json_t *value)
{
	const char *word = json_string_value(value);
	char *text;

	if (!value)
		return xstrdup("none");
	if (word && *word && !strpbrk(word, " \t\r\n\""))
		text = xstrdup(word);
	else
		text = json_dumps(value, JSON_ENCODE_ANY | JSON_REAL_PRECISION(10));
	json_decref(value);
	return text;
}

/* Releases both values. */
static void add_difference(json_t *lines, const char *prefix, const char *name, json_t *from,
			   json_t *to)
{
	char *before = describe(from), *after = describe(to);

	if (from || to)
		json_array_append_new(lines,
				      json_sprintf("%s%s %s -> %s", prefix, name, before, after));
	free(before);
	free(after);
}

static void diff_section(json_t *lines, const char *prefix, const struct section *section,
			 const void *from, const void *to)
{
	for (const struct key *key = section->keys; key < section_end(section); key++) {
		if (!key_compare(key, from, to))
			continue;
		if (key->secret) {
			json_array_append_new(lines,
					      json_sprintf("%schange %s", prefix, key->name));
		} else if (key->section && !key_is_default(key, from) && !key_is_default(key, to)) {
			char *inner = xasprintf("%s%s ", prefix, key->name);

			diff_section(lines, inner, key->section, key_field(key, from),
				     key_field(key, to));
			free(inner);
		} else {
			bool brief = key->section;

			add_difference(lines, prefix, key->name, print_key(key, from, brief),
				       print_key(key, to, brief));
		}
	}
}

static void diff_backend(json_t *lines, const char *prefix, const struct backend_config *from,
			 const struct backend_config *to)
{
	if (from && to && !section_compare(&backend_section, from, to))
		return;

	struct address_text address = address_text(to ? &to->address : &from->address);

	if (!from || !to) {
		json_array_append_new(lines, json_sprintf("%s%s backend %s", prefix,
							  to ? "add" : "delete", address.s));
		return;
	}

	char *inner = xasprintf("%sbackend %s: ", prefix, address.s);

	diff_section(lines, inner, &backend_section, from, to);
	free(inner);
}

static int compare_address(const void *address, const void *backend)
{
	return address_compare(address, &(*(const struct backend_config *const *)backend)->address);
}

/* Most changes leave most backends in their places, which spares making `sorted`. */
static const struct backend_config *find_backend(const struct service_config *service, size_t place,
						 const struct backend_config ***sorted,
						 const struct address *address)
{
	if (place < service->backend_count &&
	    !address_compare(&service->backends[place].address, address))
		return &service->backends[place];
	*sorted = *sorted ?: service_config_by_address(service);

	const struct backend_config **found =
		bsearch(address, *sorted, service->backend_count, sizeof(void *), compare_address);

	return found ? *found : NULL;
}

static void diff_backends(json_t *lines, const char *prefix, const struct service_config *from,
			  const struct service_config *to)
{
	const struct backend_config **sorted = NULL, *previous = NULL;
	bool *kept = xcalloc(from->backend_count, sizeof(*kept)), reordered = false;

	for (size_t i = 0; i < to->backend_count; i++) {
		const struct backend_config *old =
			find_backend(from, i, &sorted, &to->backends[i].address);

		diff_backend(lines, prefix, old, &to->backends[i]);
		if (old) {
			kept[old - from->backends] = true;
			reordered |= previous && old < previous;
			previous = old;
		}
	}
	for (size_t i = 0; i < from->backend_count; i++)
		if (!kept[i])
			diff_backend(lines, prefix, &from->backends[i], NULL);
	if (reordered)
		json_array_append_new(lines, json_sprintf("%sreorder backends", prefix));
	free(kept);
	free(sorted);
}

static void add_service_line(json_t *lines, const char *verb, const struct service_config *service)
{
	json_t *line =
		json_sprintf("%s service %s (%s/%s, %zu backend%s)", verb, service->name,
			     endpoint_text(&service->vip).s, protocol_name(service->protocol),
			     service->backend_count, service->backend_count == 1 ? "" : "s");

	json_array_append_new(lines, line);
}

static void diff_service(json_t *lines, const struct service_config *from,
			 const struct service_config *to)
{
	if (service_config_equal(from, to))
		return;

	char *prefix = xasprintf("service %s: ", to->name);

	diff_section(lines, prefix, &service_section, from, to);
	diff_backends(lines, prefix, from, to);
	free(prefix);
}

/* Both lists are sorted by name, and one that has run out comes last. */
static int compare_next(const struct config *from, size_t i, const struct config *to, size_t j)
{
	if (i == from->service_count)
		return 1;
	if (j == to->service_count)
		return -1;
	return strcmp(from->services[i]->name, to->services[j]->name);
}

json_t *config_diff(const struct config *from, const struct config *to)
{
	json_t *lines = json_array();
	size_t i = 0, j = 0;

	if (memcmp(from->interfaces, to->interfaces, sizeof(to->interfaces)) != 0)
		add_difference(lines, "", "interfaces", print_interfaces(from),
			       print_interfaces(to));
	diff_section(lines, "", &top_section, from, to);
	while (i < from->service_count || j < to->service_count) {
		int order = compare_next(from, i, to, j);

		if (order < 0)
			add_service_line(lines, "delete", from->services[i++]);
		else if (order > 0)
			add_service_line(lines, "add", to->services[j++]);
		else
			diff_service(lines, from->services[i++], to->services[j++]);
	}
	return lines;
}

#define RESHUFFLES \
	"moves flows to other slots, which no handover can follow, so open connections would break; use --force to do it anyway"

static int refuse_reshuffle(const struct service_config *from, const struct service_config *to,
			    struct error *err)
{
	if (from->table_size != to->table_size)
		return failf(err, "service %s: changing table-size from %u to %u " RESHUFFLES,
			     to->name, from->table_size, to->table_size);
	if (from->hash_source != to->hash_source)
		return failf(err, "service %s: changing hash " RESHUFFLES, to->name);
	return 0;
}

static int compare_vip(const void *service, const void *entry)
{
	return service_config_compare_vip(service, *(const struct service_config *const *)entry);
}

int config_check_gentle(const struct config *from, const struct config *to, struct error *err)
{
	const struct service_config **sorted = NULL;
	bool new_seed = strcmp(from->hash_seed, to->hash_seed) != 0;
	int result = 0;

	if (new_seed && from->service_count)
		return failf(err, "changing hash-seed " RESHUFFLES);
	for (size_t i = 0; i < to->service_count && !result; i++) {
		const struct service_config *service = to->services[i], *old, **found;

		/*
		 * Most services are at the same index or have the same name, so the sort is rarely
		 * needed.
		 */
		if (i < from->service_count && from->services[i] == service)
			continue;
		old = config_find_service(from, service->name);
		if (!old || service_config_compare_vip(old, service)) {
			sorted = sorted ?: config_by_vip(from);
			found = bsearch(service, sorted, from->service_count, sizeof(void *),
					compare_vip);
			old = found ? *found : NULL;
		}
		if (old)
			result = refuse_reshuffle(old, service, err);
	}
	free(sorted);
	return result;
}
