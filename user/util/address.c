#include "util/address.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static bool has_leading_zero(const char *text)
{
	if (text[strspn(text, "0123456789.")])
		return false;
	for (const char *at = text; *at; at++)
		if (*at == '0' && isdigit((unsigned char)at[1]) && (at == text || at[-1] == '.'))
			return true;
	return false;
}

int address_parse(const char *text, struct address *out, struct error *err)
{
	size_t length = strlen(text);
	char bare[INET6_ADDRSTRLEN];

	*out = (struct address){ .family = strchr(text, ':') ? AF_INET6 : AF_INET };
	if (out->family == AF_INET6 && text[0] == '[' && text[length - 1] == ']' &&
	    length - 2 < sizeof(bare)) {
		snprintf(bare, sizeof(bare), "%.*s", (int)length - 2, text + 1);
		text = bare;
	}
	if (inet_pton(out->family, text, out->bytes) == 1)
		return 0;
	if (has_leading_zero(text))
		return failf(
			err,
			"'%.64s' is ambiguous, since some tools read a leading zero as octal; leave the zero out",
			text);
	if (strchr(text, '/'))
		return failf(err, "'%.64s' is not a single address; leave the prefix length out",
			     text);
	return failf(err, "'%.64s' is not an IPv4 or IPv6 address", text);
}

/*
 * Faster than inet_ntop(), which calls sprintf(). An edit of a large service prints every address.
 */
static void write_ipv4(const uint8_t *bytes, char *at)
{
	for (int i = 0; i < 4; i++) {
		if (bytes[i] >= 100)
			*at++ = '0' + bytes[i] / 100;
		if (bytes[i] >= 10)
			*at++ = '0' + bytes[i] / 10 % 10;
		*at++ = '0' + bytes[i] % 10;
		*at++ = i < 3 ? '.' : '\0';
	}
}

struct address_text address_text(const struct address *address)
{
	struct address_text text = { "none" };

	if (address->family == AF_INET)
		write_ipv4(address->bytes, text.s);
	else if (address->family)
		inet_ntop(address->family, address->bytes, text.s, sizeof(text.s));
	return text;
}

struct address address_from(int family, const void *bytes)
{
	struct address address = { .family = family };

	memcpy(address.bytes, bytes, address_size(&address));
	return address;
}

int address_compare(const struct address *a, const struct address *b)
{
	return memcmp(a, b, sizeof(*a));
}

static int parse_port(const char *text, uint16_t *port, struct error *err)
{
	char *end;
	unsigned long number = strtoul(text, &end, 10);

	*port = number;
	if (!strcasecmp(text, "any"))
		return 0;
	if (!isdigit((unsigned char)text[0]) || *end || number < 1 || number > 65535)
		return failf(err, "'%.64s' is not a port; give 1 to 65535, or any", text);
	return 0;
}

int endpoint_parse(const char *text, struct endpoint *out, struct error *err)
{
	const char *colon = strrchr(text, ':');
	struct address_text host;

	if (!colon || colon == text || (size_t)(colon - text) >= sizeof(host.s) ||
	    (strchr(text, ':') != colon && colon[-1] != ']'))
		return failf(err,
			     "'%.80s' is not ADDR:PORT; write 192.0.2.1:80 or [2001:db8::1]:80",
			     text);
	snprintf(host.s, sizeof(host.s), "%.*s", (int)(colon - text), text);
	if (address_parse(host.s, &out->address, err))
		return -1;
	return parse_port(colon + 1, &out->port, err);
}

int endpoint_parse_service(const char *text, struct endpoint *out, uint8_t *protocol,
			   struct error *err)
{
	const char *slash = strrchr(text, '/');
	struct address_text address_and_port;

	if (!slash || (size_t)(slash - text) >= sizeof(address_and_port.s))
		return failf(
			err,
			"'%.80s' is not ADDR:PORT/PROTO; write 192.0.2.1:80/tcp or [2001:db8::1]:53/udp",
			text);
	if (strcasecmp(slash, "/tcp") != 0 && strcasecmp(slash, "/udp") != 0)
		return failf(err, "'%.64s' is not a protocol; give tcp or udp", slash + 1);
	*protocol = strcasecmp(slash, "/tcp") ? IPPROTO_UDP : IPPROTO_TCP;
	snprintf(address_and_port.s, sizeof(address_and_port.s), "%.*s", (int)(slash - text), text);
	return endpoint_parse(address_and_port.s, out, err);
}

struct address_text endpoint_text(const struct endpoint *endpoint)
{
	struct address_text text;
	char port[8] = "any";

	if (endpoint->port)
		snprintf(port, sizeof(port), "%u", endpoint->port);
	snprintf(text.s, sizeof(text.s),
		 endpoint->address.family == AF_INET6 ? "[%.46s]:%s" : "%.46s:%s",
		 address_text(&endpoint->address).s, port);
	return text;
}

socklen_t endpoint_to_sockaddr(const struct endpoint *endpoint, struct sockaddr_storage *out)
{
	struct sockaddr_in6 *v6 = (struct sockaddr_in6 *)out;
	struct sockaddr_in *v4 = (struct sockaddr_in *)out;

	*out = (struct sockaddr_storage){ .ss_family = endpoint->address.family };
	if (endpoint->address.family == AF_INET) {
		v4->sin_port = htons(endpoint->port);
		memcpy(&v4->sin_addr, endpoint->address.bytes, sizeof(v4->sin_addr));
		return sizeof(*v4);
	}
	v6->sin6_port = htons(endpoint->port);
	memcpy(&v6->sin6_addr, endpoint->address.bytes, sizeof(v6->sin6_addr));
	return sizeof(*v6);
}
