#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdlib.h>

#include <cmocka.h>

#include "config/types.h"
#include "dataplane/internal.h"

#define COUNT CONFIG_MAX_SERVICES

static struct endpoint vip_of(uint32_t number, uint16_t port)
{
	uint8_t v4[4] = { 198, 18, number >> 8, number };
	uint8_t v6[16] = { 0x20, 0x01, 0x0d, 0xb8, [14] = number >> 8, number };

	return (struct endpoint){ number % 2 ? address_from(AF_INET6, v6)
					     : address_from(AF_INET, v4),
				  port };
}

static uint32_t locate(const struct shared *shared, struct endpoint vip, uint8_t protocol)
{
	uint32_t slot;

	return index_search(shared, &vip, &vip, protocol, &slot);
}

/* The most services, on an address each or on the ports of one. */
static void a_full_index_finds_its_services_and_no_others(void **state)
{
	struct shared *shared = xcalloc(1, sizeof(*shared));
	struct service_rule *services = xcalloc(COUNT, sizeof(*services));

	(void)state;
	for (int one_address = 0; one_address < 2; one_address++) {
		for (uint32_t i = 0; i < COUNT; i++)
			services[i] = (struct service_rule){ one_address ? vip_of(0, i + 1)
									 : vip_of(i, 80),
							     IPPROTO_TCP, .pool = i + 1,
							     .table_size = 7 };
		index_switch(shared, services, COUNT, "");

		struct found found = {};

		index_find_services(shared, &found);
		assert_int_equal(found.service_count, COUNT);
		for (uint32_t i = 0; i < COUNT; i++) {
			assert_int_equal(locate(shared, services[i].vip, IPPROTO_TCP), i + 1);
			assert_int_equal(locate(shared, services[i].vip, IPPROTO_UDP), 0);
			assert_int_equal(locate(shared, vip_of(COUNT + i, 80), IPPROTO_TCP), 0);
			assert_string_equal(endpoint_text(&found.services[i].vip).s,
					    endpoint_text(&services[i].vip).s);
		}
		found_clear(&found);
	}
	free(services);
	free(shared);
}

static void an_equal_index_is_not_switched_to(void **state)
{
	struct shared *shared = xcalloc(1, sizeof(*shared));
	struct service_rule service = { vip_of(0, 80), IPPROTO_TCP, .pool = 1, .table_size = 7 };

	(void)state;
	index_switch(shared, &service, 1, "a");
	index_switch(shared, &service, 1, "a");
	assert_int_equal(shared->active_index, 1);
	index_switch(shared, &service, 1, "b");
	assert_int_equal(shared->active_index, 0);
	free(shared);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_full_index_finds_its_services_and_no_others),
		cmocka_unit_test(an_equal_index_is_not_switched_to),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
