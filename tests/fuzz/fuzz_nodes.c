/* A nodes file is refused with a line, or gives nodes that the library takes and that read back. */
#include "config/nodes.h"
#include "fuzz.h"

static void require_nodes_read_back(const struct nodes *nodes)
{
	struct nodes again;
	struct error err;
	size_t size;
	char *text;
	FILE *out = open_memstream(&text, &size);

	for (size_t i = 0; i < nodes->count; i++)
		fprintf(out, "%s %u\n", nodes->at[i].name, nodes->at[i].weight);
	fclose(out);
	require(!nodes_parse(text, size, "f", &again, &err));
	require(again.count == nodes->count);
	for (size_t i = 0; i < nodes->count; i++) {
		require(!strcmp(again.at[i].name, nodes->at[i].name));
		require(again.at[i].weight == nodes->at[i].weight);
	}
	nodes_free(&again);
	free(text);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	struct error err = { "" };
	struct shunt_error error;
	struct nodes nodes;

	if (nodes_parse((const char *)data, size, "f", &nodes, &err)) {
		require_sound(&err, "f:");
		return 0;
	}
	require(!shunt_check_table(nodes.at, nodes.count, &(struct shunt_options){ 0 }, &error));
	require_nodes_read_back(&nodes);
	nodes_free(&nodes);
	return 0;
}
