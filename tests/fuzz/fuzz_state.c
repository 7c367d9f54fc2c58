/* A state file is refused, or is saved and loaded again unchanged. */
#include <inttypes.h>

#include "config/state.h"
#include "fuzz.h"

static void try_state(const char *text, size_t size)
{
	struct error err = { "" };
	struct state state, again;

	if (state_parse(text, size, &state, &err) != STATE_LOADED) {
		require_sound(&err, "");
		require(!state.running && !state.staged);
		return;
	}

	char *saved = state_print(&state, &size);

	require(state_parse(saved, size, &again, &err) == STATE_LOADED);
	require(state.file_digest == again.file_digest && state.node_drained == again.node_drained);
	require(config_equal(state.running, again.running));
	require(!state.staged == !again.staged);
	if (state.staged) {
		require(config_equal(state.staged, again.staged));
		require_diff_agrees(state.running, state.staged);
	}
	config_free(state.running);
	config_free(state.staged);
	config_free(again.running);
	config_free(again.staged);
	free(saved);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	const char *text = (const char *)data, *rest = memchr(text, '\n', size);

	try_state(text, size);
	if (!rest)
		return 0;

	/* No mutation gets past the checksum, so try it again under one that matches. */
	size_t rest_size = text + size - ++rest;
	char *sealed;
	FILE *out = open_memstream(&sealed, &size);

	fprintf(out, "shunt-state %016" PRIx64 "\n", state_file_digest(rest, rest_size));
	fwrite(rest, 1, rest_size, out);
	fclose(out);
	try_state(sealed, size);
	free(sealed);
	return 0;
}
