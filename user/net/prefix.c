#include "net/prefix.h"

#include <stdio.h>

struct prefix prefix_of(const struct address *address, unsigned int length)
{
	struct prefix prefix = { *address, length };

	for (unsigned int bit = length; bit < 8 * sizeof(address->bytes); bit++)
		prefix.address.bytes[bit / 8] &= ~(0x80 >> bit % 8);
	return prefix;
}

struct prefix prefix_of_host(const struct address *address)
{
	return (struct prefix){ *address, 8 * address_size(address) };
}

bool prefix_contains(const struct prefix *prefix, const struct address *address)
{
	struct prefix enclosing = prefix_of(address, prefix->length);

	return !address_compare(&enclosing.address, &prefix->address);
}

struct address_text prefix_text(const struct prefix *prefix)
{
	struct address_text text;

	snprintf(text.s, sizeof(text.s), "%.46s/%u", address_text(&prefix->address).s,
		 prefix->length);
	return text;
}
