/*
 * What the API reads from a request: the names in its path, the endpoints in its query, and its
 * body. The input is a digit for the kind of edit, a line each for the service and the backend, and
 * the body.
 */
#include "config/duration.h"
#include "fuzz.h"

static void try_words(const char *text)
{
	struct endpoint endpoint, again;
	struct error err = { "" };
	uint32_t ms, ms_again;
	uint8_t protocol;

	if (!endpoint_parse(text, &endpoint, &err) ||
	    !endpoint_parse_service(text, &endpoint, &protocol, &err)) {
		require(!endpoint_parse(endpoint_text(&endpoint).s, &again, &err));
		require(!address_compare(&endpoint.address, &again.address) &&
			endpoint.port == again.port);
	} else if (!duration_parse(text, &ms, &err)) {
		require(!duration_parse(duration_text(ms).s, &ms_again, &err) && ms == ms_again);
	} else {
		require_sound(&err, "");
	}
}

static void try_edit(const struct edit *edit)
{
	struct error err = { "" };
	bool not_found;
	struct config *config = config_edit(base_config(), edit, &not_found, &err);

	if (config) {
		require(!not_found && !config_check_gentle(base_config(), config, &err));
		require_round_trip(config);
		require_diff_agrees(base_config(), config);
		config_free(config);
	} else {
		require_sound(&err, "");
	}
	for (size_t i = 0; i < base_config()->service_count; i++)
		require(base_config()->services[i]->references == 1);
}

static char *take_line(struct edit *edit)
{
	const char *end = memchr(edit->body, '\n', edit->body_size);
	size_t size = end ? (size_t)(end - edit->body) : edit->body_size;
	char *line = strndup(edit->body, size);

	edit->body += size + !!end;
	edit->body_size -= size + !!end;
	return line;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	if (!size)
		return 0;

	struct edit edit = { .kind = (uint8_t)(data[0] - '0') % (EDIT_DELETE_BACKEND + 1),
			     .body = (const char *)data + 1,
			     .body_size = size - 1 };
	char *service = take_line(&edit), *backend = take_line(&edit);

	edit.service = service;
	edit.backend = backend;
	try_words(service);
	try_words(backend);
	try_edit(&edit);
	free(service);
	free(backend);
	return 0;
}
