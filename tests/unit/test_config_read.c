/* What a config means, however it is spelt. */
#include <stdio.h>

#include "config_support.h"

static void defaults_are_as_documented(void **state)
{
	struct config *config = parse(WEB("health: https, backends: [192.0.2.11]"));
	const struct service_config *web = config->services[0];

	(void)state;
	assert_string_equal(config->hash_seed, "");
	assert_int_equal(config->metrics.address.family, 0);
	assert_int_equal(config->flow_capacity, 1048576);
	assert_int_equal(config->announce_table, 0);
	assert_int_equal(web->forward, FORWARD_L2);
	assert_int_equal(web->gue_port, 6080);
	assert_int_equal(web->algorithm, SHUNT_MAGLEV);
	assert_int_equal(web->table_size, 65537);
	assert_int_equal(web->idle_timeout_ms, 900000);
	assert_int_equal(web->second_chance_timeout_ms, 86400000);
	assert_int_equal(web->min_healthy, 1);
	assert_true(web->handover && web->health.verify);
	assert_false(web->hash_source || web->max_load_permille || web->second_chance ||
		     web->drop_when_all_down || web->health.port || web->health.via_vip ||
		     web->health.path || web->backends[0].name || web->backends[0].drain);
	assert_int_equal(web->health.interval_ms, 1000);
	assert_int_equal(web->health.timeout_ms, 1000);
	assert_int_equal(web->health.rise, 2);
	assert_int_equal(web->health.fall, 3);
	assert_int_equal(web->health.status_min, 200);
	assert_int_equal(web->health.status_max, 399);
	assert_int_equal(web->backends[0].weight, 1);
	config_free(config);
}

static void check_web(const struct service_config *web)
{
	assert_string_equal(endpoint_text(&web->vip).s, "198.51.100.1:443");
	assert_int_equal(web->protocol, IPPROTO_TCP);
	assert_int_equal(web->forward, FORWARD_GUE);
	assert_int_equal(web->gue_port, 19523);
	assert_int_equal(web->algorithm, SHUNT_RENDEZVOUS);
	assert_int_equal(web->table_size, 251);
	assert_int_equal(web->idle_timeout_ms, 90000);
	assert_int_equal(web->max_load_permille, 1100);
	assert_int_equal(web->second_chance_timeout_ms, 7200000);
	assert_int_equal(web->min_healthy, 2);
	assert_true(web->hash_source && web->second_chance && web->drop_when_all_down);
	assert_int_equal(web->backend_count, 3);
	assert_string_equal(address_text(&web->backends[0].address).s, "192.0.2.13");
	assert_string_equal(web->backends[1].name, "b");
	assert_int_equal(web->backends[1].weight, 65535);
	assert_true(web->backends[2].drain && !web->backends[2].weight);

	const struct health_config health = {
		.type = HEALTH_HTTPS,
		.port = 443,
		.via_vip = true,
		.interval_ms = 500,
		.timeout_ms = 2000,
		.rise = 4,
		.fall = 5,
		.path = "/healthz?deep=1",
		.host = "www.example.com",
		.status_min = 200,
		.status_max = 204,
		.ca_file = "/etc/shunt/ca.pem",
	};

	assert_int_equal(health_config_compare(&web->health, &health), 0);
}

static void every_key_reaches_its_field(void **state)
{
	struct config *config = parse_everything();
	const struct service_config *dns = config->services[0], *echo = config->services[3];

	(void)state;
	assert_int_equal(config->interface_count, 2);
	assert_string_equal(config->interfaces[1], "bond0.100");
	assert_string_equal(config->hash_seed, "010 any text");
	assert_string_equal(endpoint_text(&config->metrics).s, "[::1]:9464");
	assert_int_equal(config->flow_capacity, 4096);
	assert_int_equal(config->announce_table, 100);
	check_web(config_find_service(config, "web"));
	assert_null(config_find_service(config, "we"));
	assert_string_equal(endpoint_text(&dns->vip).s, "[2001:db8::53]:any");
	assert_false(dns->handover);
	assert_int_equal(dns->idle_timeout_ms, 30000);
	assert_int_equal(dns->health.send_size, 3);
	assert_memory_equal(dns->health.send, "\0\1\xff", 3);
	assert_int_equal(echo->health.send_size, 6);
	assert_string_equal(echo->health.expect, "pong");
	config_free(config);
}

static const char *const spellings[][2] = {
	{ "\xef\xbb\xbf"
	  "---\r\ninterfaces:\r\n- eth0 # up\r\nservices:\r\n...\r\n---\r\n",
	  TOP },
	{ "interfaces: eth0\nservices: []\nmetrics: off\nannounce: null", TOP },
	{ "\t{\n\t\"interfaces\":[\"eth0\"],\n\t\"services\": {}\n}\t\n", TOP },
	{ "{\"interfaces\": [\"eth0\"], \"hash-seed\": \"\\ud83d\\ude00\\/\\\\ud83d\"}",
	  TOP "hash-seed: \xf0\x9f\x98\x80/\\ud83d" },
	{ TOP "flow-capacity: 1.048576e+06", TOP },
	{ TOP "flow-capacity: 1_048_576", TOP },
	{ TOP "hash-seed: !!str 010", TOP "hash-seed: '010'" },
	{ TOP "hash-seed: ''", TOP },
	{ WEB_ON("address: ' 198.51.100.1', port: '80', protocol: TCP", "forward: L2"), WEB("") },
	{ WEB_ON("address: '::FFFF:c633:6401', port: 80.0, protocol: tcp", ""), WEB("") },
	{ WEB("handover: Yes, second-chance: 'off', health: none, backends: ~, hash: null"),
	  WEB("") },
	{ WEB("backends: ['2001:0DB8:0:0:0:0:0:0001', '[2001:db8::0.0.0.2]', 2001:db8::3]"),
	  WEB("backends: ['2001:db8::1', '2001:db8::2', '2001:db8::3']") },
	{ WEB("backends: 192.0.2.11"), WEB("backends: [{address: 192.0.2.11, weight: 1}]") },
	{ WEB("max-load: 1.1000000000000001"), WEB("max-load: '1.1'") },
	{ WEB("health: {type: HTTP, status: 2xx}"),
	  WEB("health: {type: http, status: 200 - 299}") },
	{ WEB("health: {type: udp, send-hex: '0x41:00'}"),
	  WEB("health: {type: udp, send: \"A\\0\"}") },
	/* A mapping's own keys win over merged ones, and an earlier merge over a later. */
	{ "x-a: &a {port: 80, protocol: udp, forward: gre}\n.b: &b {<<: *a, port: 81, hash: source}\n"
	  "x-pool: &pool [192.0.2.11]\n" WEB_ON("protocol: tcp, <<: [*a, *b]",
						"address: 198.51.100.1, backends: *pool"),
	  WEB("forward: gre, hash: source, backends: [192.0.2.11]") },
	{ "x-h: &h {type: http, path: /}\n" WEB("health: {<<: *h, type: tcp, path: null}"),
	  WEB("health: tcp") },
};

static void spellings_mean_the_same(void **state)
{
	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(spellings); i++)
		assert_means(parse(spellings[i][0]), spellings[i][1]);
}

#define UDP "address: 198.51.100.1, port: 53, protocol: udp"
#define ANY "address: 198.51.100.1, port: any, protocol: tcp"
#define GUE "forward: gue, second-chance: true"

static const struct refusal {
	const char *text;
	int line;
	const char *says;
} refusals[] = {
	{ "", 1, "empty" },
	{ "# nothing\n\n---\n", 1, "empty" },
	{ "{}", 1, "needs 'interfaces'" },
	{ "- eth0", 1, "must be a mapping" },
	{ TOP "---\n" TOP, 3, "second document" },
	{ TOP "services: {}\n" TOP, 3, "duplicate key 'interfaces', first given on line 1" },
	{ TOP "services:\n\tweb: {}", 3, "tab" },
	{ TOP "metrics: [::1]:9464", 2, "needs quotes" },
	{ TOP "hash-seed:\xc2\xa0x\nmetrics: '[::1]:1'", 3, "the line above has a no-break space" },
	{ "```yaml\n" TOP "```", 1, "Markdown fence" },
	{ "{\"a\": 1,\n// why\n\"b\": 2}", 3, "those begin with '#'" },
	{ TOP "hash-seed: \"open\n\n", 4, "begins on line 2" },
	{ TOP "hash-seed: \x1b", 2, "U+001B" },
	{ TOP "hash-seed:", 2, "has no value" },
	{ TOP "hash-seed: \"a\\0b\"", 2, "NUL" },
	{ TOP "hash-seed: !env SEED", 2, "tag '!env'" },
	{ TOP "hash-seed: {{ seed }}", 2, "template" },
	{ "%TAG ! x\n---\n" TOP, 1, "%TAG" },
	{ TOP "x-a: &a [*a]", 2, "no anchor" },
	{ TOP "<<: 1", 2, "merges mappings" },
	{ TOP "defaults: &d {}", 2, "begin with 'x-'" },
	{ TOP "zzz: 1\naaa: 1", 2, "'zzz'" },
	{ TOP "backends: []", 2, "belongs in a service" },
	{ TOP "services:\n- name: web", 2, "no dash" },
	{ TOP "services:\n  web:\n", 3, "must be a mapping" },
	{ TOP "services:\n  web:\n    port: 80", 3, "service web: a service needs 'address'" },
	{ TOP "services: {\"a\\nb\": {}}", 2, "printable" },
	{ TOP "services: {'': {}}", 2, "printable" },
	{ TOP "metrics: 127.0.0.1:any", 2, "needs a port" },
	{ TOP "flow-capacity: 7", 2, "from 8 to 134217728" },
	{ TOP "announce: {table: 254}", 2, "kernel routes by" },
	{ TOP "announce: {}", 2, "needs 'table'" },
	{ "interfaces: []", 1, "1 to 64" },
	{ "interfaces: eth0 eth1", 1, "not an interface name" },
	{ "interfaces: [sixteen-letters-]", 1, "not an interface name" },
	{ "interfaces:\n- eth0\n- eth0", 3, "duplicate interface" },
	{ WEB("table_size: 7"), 4,
	  "'table_size' in a service; the nearest known key is 'table-size'" },
	{ WEB("prot: tcp"), 4, "is 'port'" },
	{ WEB("proto: tcp"), 4, "is 'protocol'" },
	{ WEB("HEALTHCHECK: tcp"), 4, "is 'health'" },
	{ WEB("backends: [{address: 192.0.2.11, wieght: 2}]"), 4, "is 'weight'" },
	{ WEB("backends: [{'2001:db8:': }]"), 4, "needs quotes" },
	{ WEB("forward: nat"), 4, "give l2, ipip, gue or gre" },
	{ WEB("algorithm: random"), 4, "maglev, maglev-lockstep, ring" },
	{ WEB("handover: maybe"), 4, "true or false" },
	{ WEB("gue-port: 080"), 4, "octal" },
	{ WEB("gue-port: 65536"), 4, "from 1 to 65535" },
	{ WEB("gue-port: 1.5"), 4, "whole number" },
	{ WEB("gue-port: nan"), 4, "whole number" },
	{ WEB("gue-port: [1]"), 4, "single value" },
	{ WEB("idle-timeout: 30"), 4, "no unit" },
	{ WEB("idle-timeout: 0s"), 4, "out of range" },
	{ WEB("table-size: 65536"), 4, "not prime" },
	{ WEB("table-size: 5000077"), 4, "to 5000011" },
	{ WEB("table-size: 2, backends: [192.0.2.1, 192.0.2.2, 192.0.2.3]"), 4, "too small" },
	{ WEB("backends: [010.0.0.1]"), 4, "octal" },
	{ WEB("backends: ['192.0.2.11:8080']"), 4, "has a port" },
	{ WEB("backends: [0.0.0.0]"), 4, "unspecified" },
	{ WEB("backends: ['::']"), 4, "unspecified" },
	{ WEB("backends: ['::ffff:224.0.0.1']"), 4, "multicast" },
	{ WEB("backends: ['ff02::1']"), 4, "multicast" },
	{ WEB("backends: [255.255.255.255]"), 4, "broadcast" },
	{ WEB("backends: ['febf::1']"), 4, "link-local" },
	{ WEB("backends: [198.51.100.1]"), 4, "own address" },
	{ WEB("backends: [{address: 192.0.2.11, weight: -1}]"), 4, "from 0 to 65535" },
	{ WEB("backends: [192.0.2.11,\n '::ffff:192.0.2.11',\n 192.0.2.1]"), 5,
	  "duplicate backend 192.0.2.11" },
	{ WEB("backends: [192.0.2.11,\n {address: 192.0.2.1, name: 192.0.2.11}]"), 5,
	  "duplicate backend name" },
	{ WEB("") "  web: {" UDP "}", 5, "duplicate key 'web'" },
	{ WEB("") "  a: {address: 198.51.100.1, port: 80, protocol: tcp}", 5,
	  "duplicate service: a is on 198.51.100.1:80/tcp, which service web" },
	{ WEB("max-load: 1"), 4, "above 1" },
	{ WEB("max-load: 100.001"), 4, "at most 100" },
	{ WEB("max-load: 1.2345"), 4, "three decimals" },
	{ WEB("max-load: 2, handover: false"), 4, "max-load needs" },
	{ WEB("second-chance: true"), 4, "forward: gue" },
	{ WEB_ON(UDP, GUE), 4, "is for tcp" },
	{ WEB(GUE ", handover: false"), 4, "in handover" },
	{ WEB(GUE ", backends: [192.0.2.11, '2001:db8::1']"), 4, "one address family" },
	{ WEB_ON(ANY, "health: tcp"), 4, "no port to probe" },
	{ WEB_ON(UDP, "health: {type: http, via: vip}"), 4, "which is udp" },
	{ WEB("health: {type: tcp, via: vip, port: 81}"), 4, "port 80, not 81" },
	{ WEB("health: {path: /}"), 4, "needs 'type'" },
	{ WEB("health: {type: tcp, path: /}"), 4, "path is for type http or https" },
	{ WEB("health: {type: http, path: healthz}"), 4, "begin with '/'" },
	{ WEB("health: {type: http, path: '/ HTTP/1.0'}"), 4, "percent-encoded" },
	{ WEB("health: {type: http, host: \"a\\r\\nX: y\"}"), 4, "control character" },
	{ WEB("health: {type: http, status: 399-200}"), 4, "HTTP status" },
	{ WEB("health: {type: https, ca-file: ca.pem}"), 4, "full path" },
	{ WEB("health: {type: udp, send-hex: abc}"), 4, "pairs of hex digits" },
	{ WEB("health: {type: udp, send: a, send-hex: ab}"), 4, "send is given too" },
};

static void refusals_give_line_and_cause(void **state)
{
	(void)state;
	for (const struct refusal *refusal = refusals; refusal < refusals + ARRAY_SIZE(refusals);
	     refusal++) {
		struct error err;
		char place[16];

		if (config_parse(refusal->text, strlen(refusal->text), "f", &err))
			fail_msg("accepted:\n%s", refusal->text);
		snprintf(place, sizeof(place), "f:%d: ", refusal->line);
		assert_says(&err, refusal->says);
		assert_says(&err, place);
	}
}

static void what_is_merely_unusual_is_accepted(void **state)
{
	static const char *const texts[] = {
		WEB_ON(UDP, "health: http"),
		WEB_ON(UDP, "health: {type: udp, via: vip, port: 53}"),
		WEB_ON(ANY, "health: {type: tcp, via: vip, port: 22}"),
		WEB("max-load: 100, backends: [{address: 192.0.2.11, weight: 0}, '2001:db8::1']"),
		WEB("table-size: 2, backends: [192.0.2.11, 127.0.0.1]"),
		WEB("") "  all: {" ANY "}",
	};

	(void)state;
	for (size_t i = 0; i < ARRAY_SIZE(texts); i++)
		config_free(parse(texts[i]));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(defaults_are_as_documented),
		cmocka_unit_test(every_key_reaches_its_field),
		cmocka_unit_test(spellings_mean_the_same),
		cmocka_unit_test(refusals_give_line_and_cause),
		cmocka_unit_test(what_is_merely_unusual_is_accepted),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
