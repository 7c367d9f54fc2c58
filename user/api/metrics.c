#include "api/metrics.h"

#include <stdlib.h>
#include <string.h>

#include "util/base.h"
#include "util/must.h"

/* A family whose name ends in _total is a counter, and any other a gauge. */
struct family {
	const char *name;
	const char *field; /* the value: a number or a boolean; NULL for the constant 1 */
	const char *help;
	const char *equals;	   /* makes the value 1 if the field is this string, and else 0 */
	const char *const *labels; /* fields that become labels as well */
};

#define LABELS(...)                     \
	.labels = (const char *const[]) \
	{                               \
		__VA_ARGS__, NULL       \
	}

static const struct family node_families[] = {
	{ "build_info", NULL, "The daemon's version.", LABELS("version") },
	{ "node_drained", "node", "Whether this balancer's routes are withdrawn.",
	  .equals = "drained" },
	{ "config_staged", "staged", .help = "Whether a staged config awaits its commit." },
};

static const struct family flow_families[] = {
	{ "flows_capacity", "capacity", .help = "Entries that the flow table has room for." },
	{ "flows_used", "used", .help = "Entries in the flow table." },
	{ "flow_overflows_total", "overflows",
	  .help = "New flows that found no room for an entry." },
};

static const struct family interface_families[] = {
	{ "interface_info", NULL, "How the program is attached.", LABELS("mode") },
	{ "interface_up", "up", .help = "Whether the link is up." },
	{ "interface_program_id", "prog_id", .help = "The attached program's id; 0 for none." },
};

static const struct family service_families[] = {
	{ "service_info", NULL, "The service's settings.",
	  LABELS("address", "port", "protocol", "forward", "algorithm", "hash") },
	{ "service_digest_info", NULL, "Balancers that agree on new flows have the same digest.",
	  LABELS("digest") },
	{ "service_announced", "announced", .help = "Whether the VIP's route is announced." },
	{ "service_all_down", "all_down", .help = "Whether every backend fails its check." },
	{ "service_slots", "table_size", .help = "Slots in the service's table." },
	{ "service_handover_slots", "handover_slots", .help = "Slots in handover." },
	{ "service_second_chance_slots", "second_chance_slots",
	  .help = "Slots that remember earlier owners." },
	{ "service_tunnel_overhead_bytes", "tunnel_overhead",
	  .help = "The most that forwarding adds to a packet." },
	{ "service_rebuilds_total", "rebuilds", .help = "Tables that this daemon has swapped in." },
};

static const struct family backend_families[] = {
	{ "backend_up", "state", "Whether the backend is up: neither down nor draining.",
	  .equals = "up" },
	{ "backend_draining", "state", "Whether the backend is draining.", .equals = "draining" },
	{ "backend_healthy", "health", "Whether the backend passes its check, if it has one.",
	  .equals = "up" },
	{ "backend_weight", "weight", .help = "The backend's weight." },
	{ "backend_slots", "slots", .help = "Slots that send new flows to the backend." },
	{ "backend_flows", "flows", .help = "The backend's entries in the flow table." },
	{ "backend_packets_total", "packets", .help = "Packets sent to the backend." },
	{ "backend_bytes_total", "bytes",
	  .help = "Bytes of those packets, without tunnel headers." },
};

/* A family's samples must stand together, so each family gathers its own in one pass over all. */
struct group {
	const struct family *families;
	size_t count;
	struct evbuffer *samples[16];
};

struct metrics {
	struct group services, backends;
	struct evbuffer *labels;
};

#define GROUP(array)                                            \
	{                                                       \
		.families = (array), .count = ARRAY_SIZE(array) \
	}

static void put(struct evbuffer *out, const char *text)
{
	evbuffer_add(out, text, strlen(text));
}

static void put_label(struct evbuffer *labels, const char *name, const char *text)
{
	if (evbuffer_get_length(labels))
		put(labels, ",");
	put(labels, name);
	put(labels, "=\"");
	while (text && *text) {
		size_t plain = strcspn(text, "\\\"\n");

		evbuffer_add(labels, text, plain);
		text += plain;
		if (*text) {
			evbuffer_add_printf(labels, "\\%c", *text == '\n' ? 'n' : *text);
			text++;
		}
	}
	put(labels, "\"");
}

static void put_field_label(struct evbuffer *labels, const char *name, const json_t *value)
{
	char number[24];

	if (json_is_integer(value))
		snprintf(number, sizeof(number), "%" JSON_INTEGER_FORMAT,
			 json_integer_value(value));
	put_label(labels, name, json_is_integer(value) ? number : json_string_value(value));
}

static void put_copy(struct evbuffer *out, struct evbuffer *text)
{
	if (evbuffer_get_length(text))
		evbuffer_add(out, evbuffer_pullup(text, -1), evbuffer_get_length(text));
}

/* There can be half a million of these, and printf would make them half as slow again. */
static void put_sample(struct evbuffer *out, const char *name, struct evbuffer *labels,
		       unsigned long long value)
{
	size_t size = evbuffer_get_length(labels);
	char digits[20], *first = digits + sizeof(digits), *at;
	struct evbuffer_iovec line;

	do
		*--first = '0' + value % 10;
	while (value /= 10);
	if (evbuffer_reserve_space(out, sizeof("shunt_{} ") + strlen(name) + size + sizeof(digits),
				   &line, 1) != 1)
		must(NULL);
	at = stpcpy(stpcpy(line.iov_base, "shunt_"), name);
	if (size) {
		*at++ = '{';
		at = mempcpy(at, evbuffer_pullup(labels, -1), size);
		*at++ = '}';
	}
	*at++ = ' ';
	at = mempcpy(at, first, digits + sizeof(digits) - first);
	*at++ = '\n';
	line.iov_len = at - (char *)line.iov_base;
	evbuffer_commit_space(out, &line, 1);
}

static void put_heading(struct evbuffer *out, const char *name, const char *help)
{
	evbuffer_add_printf(out, "# HELP shunt_%s %s\n# TYPE shunt_%s %s\n", name, help, name,
			    strstr(name, "_total") ? "counter" : "gauge");
}

static void put_info(struct evbuffer *out, const struct family *family, const json_t *object,
		     struct evbuffer *common)
{
	struct evbuffer *labels = must(evbuffer_new());

	put_copy(labels, common);
	for (const char *const *label = family->labels; *label; label++)
		put_field_label(labels, *label, json_object_get(object, *label));
	put_sample(out, family->name, labels, 1);
	evbuffer_free(labels);
}

/* Adds one object's samples, and empties `labels`. A field that is null gives no sample. */
static void gather(struct group *group, const json_t *object, struct evbuffer *labels)
{
	for (size_t i = 0; i < group->count; i++) {
		const struct family *family = &group->families[i];
		const json_t *value = family->field ? json_object_get(object, family->field) : NULL;
		struct evbuffer *out = group->samples[i];

		if (!out)
			out = group->samples[i] = must(evbuffer_new());
		if (!family->field)
			put_info(out, family, object, labels);
		else if (family->equals && json_is_string(value))
			put_sample(out, family->name, labels,
				   !strcmp(json_string_value(value), family->equals));
		else if (json_is_integer(value) || json_is_boolean(value))
			put_sample(out, family->name, labels,
				   json_is_true(value) ? 1 : json_integer_value(value));
	}
	evbuffer_drain(labels, evbuffer_get_length(labels));
}

static void put_group(struct evbuffer *out, struct group *group)
{
	for (size_t i = 0; i < group->count && group->samples[i]; i++) {
		if (evbuffer_get_length(group->samples[i]))
			put_heading(out, group->families[i].name, group->families[i].help);
		evbuffer_add_buffer(out, group->samples[i]);
		evbuffer_free(group->samples[i]);
	}
}

/* One family from an object of counts, with each key as a label. */
static void put_counts(struct evbuffer *out, const char *name, const char *help, const char *label,
		       json_t *counts)
{
	struct evbuffer *labels = must(evbuffer_new());
	const char *key;
	json_t *count;

	put_heading(out, name, help);
	json_object_foreach(counts, key, count) {
		put_label(labels, label, key);
		put_sample(out, name, labels, json_integer_value(count));
		evbuffer_drain(labels, evbuffer_get_length(labels));
	}
	evbuffer_free(labels);
}

struct metrics *metrics_begin(const json_t *node, struct evbuffer *out)
{
	struct group own = GROUP(node_families), flows = GROUP(flow_families);
	struct group interfaces = GROUP(interface_families);
	struct metrics *metrics = xcalloc(1, sizeof(*metrics));
	const json_t *interface;
	size_t i;

	*metrics = (struct metrics){ GROUP(service_families), GROUP(backend_families),
				     must(evbuffer_new()) };
	_Static_assert(ARRAY_SIZE(service_families) <= ARRAY_SIZE(own.samples) &&
			       ARRAY_SIZE(backend_families) <= ARRAY_SIZE(own.samples),
		       "a group has a buffer for each family");
	gather(&own, node, metrics->labels);
	gather(&flows, json_object_get(node, "flows"), metrics->labels);
	json_array_foreach(json_object_get(node, "interfaces"), i, interface) {
		put_field_label(metrics->labels, "interface", json_object_get(interface, "name"));
		gather(&interfaces, interface, metrics->labels);
	}
	put_group(out, &own);
	put_group(out, &interfaces);
	put_group(out, &flows);
	put_counts(out, "drops_total", "Packets dropped.", "reason",
		   json_object_get(node, "drops"));
	put_counts(out, "events_total", "ICMP messages answered, forwarded or held back.", "event",
		   json_object_get(node, "events"));
	return metrics;
}

void metrics_add_service(struct metrics *metrics, const json_t *service)
{
	const json_t *name = json_object_get(service, "name");
	const json_t *list = json_object_get(service, "backends"), *backend;
	size_t i;

	put_field_label(metrics->labels, "service", name);
	gather(&metrics->services, service, metrics->labels);
	json_array_foreach(list, i, backend) {
		put_field_label(metrics->labels, "service", name);
		put_field_label(metrics->labels, "backend", json_object_get(backend, "address"));
		gather(&metrics->backends, backend, metrics->labels);
	}
}

void metrics_end(struct metrics *metrics, struct evbuffer *out)
{
	put_group(out, &metrics->services);
	put_group(out, &metrics->backends);
	evbuffer_free(metrics->labels);
	free(metrics);
}
