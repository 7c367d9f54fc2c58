/* A config is refused with a line, or comes back the same from each of its printed forms. */
#include "fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct error err = { "" };
	struct config *config = config_parse((const char *)data, size, "f", &err);

	if (!config) {
		require_sound(&err, "f:");
		require(strtol(err.text + 2, NULL, 10) > 0);
		return 0;
	}
	require_round_trip(config);
	require_diff_agrees(base_config(), config);
	require_diff_agrees(config, base_config());
	require(!config_check_gentle(config, config, &err));
	if (config_check_gentle(base_config(), config, &err))
		require_sound(&err, "");
	config_free(config);
	return 0;
}
