#include "cli/rates.h"

#include <math.h>

#include "cli/api.h"
#include "cli/fields.h"
#include "util/base.h"

/* In seconds. Shorter than usual, so that a live view soon shows that the daemon is stuck. */
#define SILENCE_LIMIT 10

/* A counter that went down was reset, and gives a rate of 0. */
static double rate_of(json_t *now, json_t *before, const char *key, double seconds)
{
	return before ? MAX(number_of(now, key) - number_of(before, key), 0) / seconds : 0;
}

static void add_rate(json_t *object, const char *key, double rate)
{
	json_object_set_new(object, key,
			    json_real(round(100 * (real_of(object, key) + rate)) / 100));
}

static void add_rates(json_t *object, double packets, double bits)
{
	add_rate(object, "packets_per_second", packets);
	add_rate(object, "bits_per_second", bits);
}

static json_t *index_by(json_t *object, const char *list, const char *key)
{
	json_t *index = json_object();

	FOREACH(item, object, list)
		json_object_set(index, text_of(item, key), item);
	return index;
}

static void rate_service(json_t *status, json_t *service, json_t *before, double seconds)
{
	json_t *earlier = index_by(before, "backends", "address");

	add_rates(service, 0, 0);
	FOREACH(backend, service, "backends") {
		json_t *old = json_object_get(earlier, text_of(backend, "address"));
		double packets = rate_of(backend, old, "packets", seconds);
		double bits = 8 * rate_of(backend, old, "bytes", seconds);

		add_rates(backend, packets, bits);
		add_rates(service, packets, bits);
		add_rates(status, packets, bits);
	}
	json_decref(earlier);
}

static void rate_status(json_t *status, json_t *before, double seconds)
{
	json_t *earlier = index_by(before, "services", "name"), *rates = json_object();
	json_t *drops = json_object_get(status, "drops"), *count;
	const char *reason;

	add_rates(status, 0, 0);
	FOREACH(service, status, "services")
		rate_service(status, service, json_object_get(earlier, text_of(service, "name")),
			     seconds);
	json_object_foreach(drops, reason, count)
		add_rate(rates, reason,
			 rate_of(drops, json_object_get(before, "drops"), reason, seconds));
	json_object_set_new(status, "drops_per_second", rates);
	json_decref(earlier);
}

int take_reading(const struct cli *cli, const char *service, struct status_reading *reading,
		 struct error *err)
{
	struct request request = { API_GET, "/v1/status", .silence_limit = SILENCE_LIMIT };

	request_query(&request, "service", service);

	json_t *status = api_call_json(cli, &request, err);
	uint64_t now = now_ms();

	reading->os_error = request.os_error;
	reading->daemon = request.daemon;
	if (!status)
		return -1;
	rate_status(status, reading->status, MAX(now - reading->taken_ms, 1) / 1000.0);
	json_decref(reading->status);
	reading->status = status;
	reading->taken_ms = now;
	return 0;
}
