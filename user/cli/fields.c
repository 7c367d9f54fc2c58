#include "cli/fields.h"

struct address_text vip_text(const json_t *service)
{
	const char *address = text_of(service, "address");
	struct address_text text;
	char port[8] = "any";

	if (number_of(service, "port"))
		snprintf(port, sizeof(port), "%u", (uint16_t)number_of(service, "port"));
	snprintf(text.s, sizeof(text.s), strchr(address, ':') ? "[%.46s]:%s/%.3s" : "%.46s:%s/%.3s",
		 address, port, text_of(service, "protocol"));
	return text;
}

size_t backends_in_state(const json_t *service, const char *state)
{
	size_t count = 0;

	FOREACH(backend, service, "backends")
		count += text_is(backend, "state", state);
	return count;
}

double slot_share(const json_t *service, const json_t *object, const char *key)
{
	return real_of(object, key) / (real_of(service, "table_size") ?: 1);
}
