/* Printing, editing and diffing. */
#include "config/keys.h"
#include "config_support.h"

#define TWO WEB("backends: [192.0.2.11, {address: '2001:db8::1', name: b, weight: 3}]")

/* Takes the config. */
static void assert_round_trip(struct config *config)
{
	json_t *json = config_to_json(config);
	char *texts[] = { config_to_yaml(config), json_dumps(json, 0),
			  json_dumps(json, JSON_ENSURE_ASCII | JSON_INDENT(2) | JSON_SORT_KEYS) };

	for (size_t i = 0; i < ARRAY_SIZE(texts); i++) {
		assert_means(config_clone(config), texts[i]);
		free(texts[i]);
	}
	json_decref(json);
	config_free(config);
}

static struct config *try_edit(const struct config *config, struct edit edit, bool *not_found,
			       struct error *err)
{
	edit.body_size = edit.body ? strlen(edit.body) : 0;
	return config_edit(config, &edit, not_found, err);
}

static struct config *edited(const struct config *config, struct edit edit)
{
	struct error err;
	bool not_found;
	struct config *next = try_edit(config, edit, &not_found, &err);

	if (!next) {
		fail_msg("%s", err.text);
		abort();
	}
	return next;
}

static void every_key_is_printed(void **state)
{
	const struct section *sections[] = { &top_section, &service_section, &backend_section,
					     &health_section };
	struct config *config = parse_everything();
	char *yaml = config_to_yaml(config);

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(sections); i++) {
		for (const struct key *key = sections[i]->keys; key < section_end(sections[i]);
		     key++) {
			char *label = xasprintf("%s:", key->name);

			if (!strstr(yaml, label))
				fail_msg("everything.yaml should set %s", key->name);
			free(label);
		}
	}
	free(yaml);
	assert_round_trip(config);
}

static void yaml_is_brief(void **state)
{
	struct config *config = parse(TWO);
	char *yaml = config_to_yaml(config);

	(void)state;
	assert_string_equal(yaml, TOP "services:\n  web:\n    address: 198.51.100.1\n    port: 80\n"
				      "    protocol: tcp\n    backends:\n    - 192.0.2.11\n"
				      "    - {address: '2001:db8::1', name: b, weight: 3}\n");
	free(yaml);
	config_free(config);
}

static void any_printable_name_survives(void **state)
{
	char longest[CONFIG_MAX_NAME + 1] = "";
	const char *names[] = { "null",	    "~",	  "<<",	  "010",
				"No",	    " a ",	  "a: b", "a #b",
				"- a",	    "*a",	  "&a",	  "!a",
				"{a}",	    "'",	  "\"",	  "\\ud83d\\ude00",
				"a/b?c",    "%TAG",	  "---",  "\xf0\x9f\x98\x80",
				"\xc2\xa0", "2001:db8::", longest };
	struct config *empty = parse(TOP);

	(void)state;
	memset(longest, '"', CONFIG_MAX_NAME);
	for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
		json_t *json = json_pack("{sssssisss[{ssss}]}", "name", names[i], "address",
					 "198.51.100.1", "port", 80, "protocol", "tcp", "backends",
					 "address", "192.0.2.11", "name", names[i]);
		char *body = json_dumps(json, JSON_ENSURE_ASCII);
		struct config *config =
			edited(empty, (struct edit){ EDIT_ADD_SERVICE, .body = body });

		assert_string_equal(config->services[0]->name, names[i]);
		assert_string_equal(config->services[0]->backends[0].name, names[i]);
		assert_round_trip(config);
		json_decref(json);
		free(body);
	}
	config_free(empty);
}

#define EDIT(kind, name, which, json)                                              \
	{                                                                          \
		EDIT_##kind, .service = (name), .backend = (which), .body = (json) \
	}
#define DNS "\"address\": \"198.51.100.1\", \"port\": 80, \"protocol\": \"udp\""

static void edits_change_only_what_they_name(void **state)
{
	static const struct {
		struct edit edit;
		const char *result;
	} cases[] = {
		{ EDIT(ADD_SERVICE, NULL, NULL, "{\"name\": \"dns\", " DNS "}"),
		  TWO "  dns: {" DNS "}" },
		{ EDIT(DELETE_SERVICE, "web", NULL, NULL), TOP },
		{ EDIT(ADD_BACKEND, "web", NULL, "{\"address\": \"192.0.2.1\"}"),
		  WEB("backends: [192.0.2.11, {address: '2001:db8::1', name: b, weight: 3}, 192.0.2.1]") },
		{ EDIT(SET_BACKEND, "web", "2001:DB8:0::1", "{\"drain\": true}"),
		  WEB("backends: [192.0.2.11, {address: '2001:db8::1', name: b, weight: 3, drain: true}]") },
		{ EDIT(DELETE_BACKEND, "web", "b", NULL), WEB("backends: [192.0.2.11]") },
		{ EDIT(DELETE_BACKEND, "web", "::ffff:192.0.2.11", NULL),
		  WEB("backends: [{address: '2001:db8::1', name: b, weight: 3}]") },
	};
	struct config *config = parse(TWO);

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(cases); i++)
		assert_means(edited(config, cases[i].edit), cases[i].result);
	assert_means(config, TWO);
}

static void refused_edits_change_nothing(void **state)
{
	static const struct {
		struct edit edit;
		bool not_found;
		const char *says;
	} cases[] = {
		{ EDIT(DELETE_SERVICE, "www", NULL, NULL), true, "no service 'www'" },
		{ EDIT(SET_BACKEND, "web", "192.0.2.9", "{}"), true, "no backend '192.0.2.9'" },
		{ EDIT(ADD_SERVICE, NULL, NULL, "{" DNS "}"), false, "needs 'name'" },
		{ EDIT(ADD_SERVICE, NULL, NULL, "{\"name\": [], " DNS "}"), false, "printable" },
		{ EDIT(ADD_SERVICE, NULL, NULL, "{\"name\": \"web\", " DNS "}"), false,
		  "already exists" },
		{ EDIT(ADD_SERVICE, NULL, NULL,
		       "{name: z, address: 198.51.100.1, port: 80, protocol: tcp}"),
		  false, "service web already has" },
		{ EDIT(ADD_BACKEND, "web", NULL, "{\"address\": \"192.0.2.11\"}"), false,
		  "service web: duplicate backend" },
		{ EDIT(ADD_BACKEND, "web", NULL, "{\"address\": "), false, "not valid JSON" },
		{ EDIT(ADD_BACKEND, "web", NULL, NULL), false, "must be a JSON object" },
		{ EDIT(SET_BACKEND, "web", "b", "{\"name\": \"c\", \"weight\": 65536}"), false,
		  "0 to 65535" },
		{ EDIT(SET_BACKEND, "web", "b", "{\"address\": \"192.0.2.9\"}"), false,
		  "cannot change" },
	};
	struct config *config = parse(TWO);

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		bool not_found = !cases[i].not_found;
		struct error err;

		assert_null(try_edit(config, cases[i].edit, &not_found, &err));
		assert_says(&err, cases[i].says);
		assert_int_equal(not_found, cases[i].not_found);
	}
	assert_means(config, TWO);
}

static void unchanged_services_keep_their_pointers(void **state)
{
	struct config *running = parse_everything(), *again = parse_everything();
	struct config *same =
		edited(running, (struct edit)EDIT(SET_BACKEND, "web", "b", "{\"drain\": false}"));
	struct config *next =
		edited(running, (struct edit)EDIT(SET_BACKEND, "web", "b", "{\"drain\": true}"));

	(void)state;
	config_share_services(again, next);
	for (size_t i = 0; i < running->service_count; i++) {
		bool changed = !strcmp(running->services[i]->name, "web");

		assert_ptr_equal(same->services[i], running->services[i]);
		assert_int_equal(next->services[i] != running->services[i], changed);
		assert_int_equal(again->services[i] != next->services[i], changed);
	}
	config_free(running);
	config_free(again);
	config_free(same);
	config_free(next);
}

static const struct change {
	const char *from, *to;
	const char *diff;
	const char *harsh; /* NULL: a handover can bridge it */
} changes[] = {
	{ TWO, TWO, "", NULL },
	{ TOP, TWO, "add service web (198.51.100.1:80/tcp, 2 backends)\n", NULL },
	{ WEB("backends: 192.0.2.1"), TOP, "delete service web (198.51.100.1:80/tcp, 1 backend)\n",
	  NULL },
	{ TOP, "interfaces: [a, b]\nmetrics: 127.0.0.1:1\nhash-seed: secret\nannounce: {table: 9}",
	  "interfaces [\"eth0\"] -> [\"a\", \"b\"]\nchange hash-seed\nmetrics none -> 127.0.0.1:1\n"
	  "announce none -> {\"table\": 9}\n",
	  NULL },
	{ TWO, WEB("backends: [192.0.2.14, {address: '2001:db8::1', name: b}]"),
	  "service web: add backend 192.0.2.14\nservice web: backend 2001:db8::1: weight 3 -> 1\n"
	  "service web: delete backend 192.0.2.11\n",
	  NULL },
	{ WEB("backends: [192.0.2.1, 192.0.2.2]"), WEB("backends: [192.0.2.2, 192.0.2.1]"),
	  "service web: reorder backends\n", NULL },
	{ WEB("health: udp"),
	  WEB("algorithm: ring, max-load: 1.1, health: {type: udp, send-hex: ff}"),
	  "service web: algorithm maglev -> ring\nservice web: max-load none -> 1.1\n"
	  "service web: health send-hex none -> ff\n",
	  NULL },
	{ WEB(""), WEB("") "hash-seed: x", "change hash-seed\n", "changing hash-seed" },
	{ WEB(""), WEB("hash: source"), "service web: hash flow -> source\n", "changing hash " },
	{ WEB(""),
	  TOP "services: {w: {address: 198.51.100.1, port: 80, protocol: tcp, table-size: 7}}",
	  "add service w (198.51.100.1:80/tcp, 0 backends)\ndelete service web (198.51.100.1:80/tcp, 0 backends)\n",
	  "table-size from 65537 to 7" },
	{ WEB(""), WEB_ON("address: 198.51.100.1, port: 81, protocol: tcp", "table-size: 7"),
	  "service web: port 80 -> 81\nservice web: table-size 65537 -> 7\n", NULL },
};

static void differences_are_told_and_judged(void **state)
{
	(void)state;
	for (const struct change *change = changes; change < changes + ARRAY_SIZE(changes);
	     change++) {
		struct config *from = parse(change->from), *to = parse(change->to);
		json_t *lines = config_diff(from, to);
		char told[1024] = "", *end = told;
		struct error err;

		for (size_t i = 0; i < json_array_size(lines); i++)
			end = stpcpy(stpcpy(end, json_string_value(json_array_get(lines, i))),
				     "\n");
		assert_string_equal(told, change->diff);
		assert_int_equal(config_equal(from, to), !told[0]);
		assert_int_equal(config_check_gentle(from, to, &err), change->harsh ? -1 : 0);
		if (change->harsh)
			assert_says(&err, change->harsh);
		json_decref(lines);
		config_free(from);
		config_free(to);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(every_key_is_printed),
		cmocka_unit_test(yaml_is_brief),
		cmocka_unit_test(any_printable_name_survives),
		cmocka_unit_test(edits_change_only_what_they_name),
		cmocka_unit_test(refused_edits_change_nothing),
		cmocka_unit_test(unchanged_services_keep_their_pointers),
		cmocka_unit_test(differences_are_told_and_judged),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
