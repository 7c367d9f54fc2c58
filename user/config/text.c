#include "config/text.h"

#include <stdlib.h>
#include <string.h>

#include "util/base.h"
#include "util/utf8.h"

#define BYTE_ORDER_MARK 0xfeff
#define DOS_END_OF_FILE 0x1a
#define MALFORMED UINT32_MAX

struct decoder {
	const uint8_t *at, *end;
	unsigned int width; /* bytes in a code unit */
	bool big_endian;
};

/*
 * Detects it from the byte-order mark, or from the zero bytes of a first character in ASCII (YAML
 * 1.2, section 5.2).
 */
static struct decoder detect_encoding(const uint8_t *bytes, size_t size)
{
	struct decoder decoder = { .at = bytes, .end = bytes + size, .width = 1 };

	if (size >= 4 && !bytes[0] && !bytes[1]) {
		decoder.width = 4;
		decoder.big_endian = true;
	} else if (size >= 4 && !bytes[2] && !bytes[3]) {
		decoder.width = 4;
	} else if (size >= 2 && (!bytes[0] || !memcmp(bytes, "\xfe\xff", 2))) {
		decoder.width = 2;
		decoder.big_endian = true;
	} else if (size >= 2 && (!bytes[1] || !memcmp(bytes, "\xff\xfe", 2))) {
		decoder.width = 2;
	}
	return decoder;
}

static uint32_t take_unit(struct decoder *decoder)
{
	uint32_t unit = 0;

	if (decoder->end - decoder->at < decoder->width)
		return MALFORMED;
	for (unsigned int i = 0; i < decoder->width; i++)
		unit = unit << 8 | decoder->at[decoder->big_endian ? i : decoder->width - 1 - i];
	decoder->at += decoder->width;
	return unit;
}

static uint32_t take_wide(struct decoder *decoder)
{
	uint32_t code = take_unit(decoder);

	if (decoder->width == 2 && code >> 10 == 0xd800 >> 10) {
		uint32_t low = take_unit(decoder);

		if (low >> 10 != 0xdc00 >> 10)
			return MALFORMED;
		return 0x10000 + ((code & 0x3ff) << 10 | (low & 0x3ff));
	}
	return code > 0x10ffff || code >> 11 == 0xd800 >> 11 ? MALFORMED : code;
}

static uint32_t take_utf8(struct decoder *decoder)
{
	if (*decoder->at < 0x80)
		return *decoder->at++;

	size_t length = utf8_length((const char *)decoder->at, decoder->end - decoder->at);

	if (!length)
		return MALFORMED;

	uint32_t code = *decoder->at++ & (0x7f >> length);

	while (--length)
		code = code << 6 | (*decoder->at++ & 0x3f);
	return code;
}

static char *put_utf8(char *out, uint32_t code)
{
	static const uint8_t lead[] = { 0, 0xc0, 0xe0, 0xf0 };
	unsigned int more = (code >= 0x80) + (code >= 0x800) + (code >= 0x10000);

	*out++ = lead[more] | code >> 6 * more;
	while (more--)
		*out++ = 0x80 | (code >> 6 * more & 0x3f);
	return out;
}

static void explain(const struct decoder *decoder, uint32_t code, struct error *err)
{
	if (!code)
		failf(err, "there is a NUL character here, so this is not a text file");
	else if (decoder->width == 1)
		failf(err, "byte 0x%02x is not UTF-8; save the file as UTF-8", *decoder->at);
	else
		failf(err, "this is not well-formed UTF-%u; save the file as UTF-8",
		      decoder->width * 8);
}

char *text_decode(const char *bytes, size_t size, size_t *out_size, const char *name,
		  struct error *err)
{
	struct decoder decoder = detect_encoding((const uint8_t *)(size ? bytes : ""), size);
	/* Only UTF-16 can grow: two bytes of it make at most three. */
	char *text = xcalloc(size + (decoder.width == 2 ? size / 2 : 0) + 1, 1), *out = text;
	uint32_t previous = 0;
	size_t line = 1;

	while (decoder.at < decoder.end) {
		uint32_t code = decoder.width == 1 ? take_utf8(&decoder) : take_wide(&decoder);

		if (!code || code == MALFORMED) {
			explain(&decoder, code, err);
			fail_within(err, "%s:%zu", name, line);
			free(text);
			return NULL;
		}

		/* Files that were joined with cat have a mark at the start of a later line too. */
		bool is_mark = code == BYTE_ORDER_MARK && (out == text || out[-1] == '\n');
		bool is_end = code == DOS_END_OF_FILE && decoder.at == decoder.end;

		if (!is_mark && !is_end && !(code == '\n' && previous == '\r')) {
			out = put_utf8(out, code == '\r' ? '\n' : code);
			line += code == '\r' || code == '\n';
		}
		previous = code;
	}
	*out_size = out - text;
	return text;
}

bool text_is_printable(const char *text, size_t size, const char *allowed)
{
	struct decoder decoder = { .at = (const uint8_t *)text,
				   .end = (const uint8_t *)text + size };

	while (decoder.at < decoder.end) {
		uint32_t code = take_utf8(&decoder);

		if (code && code < ' ' && strchr(allowed, code))
			continue;
		if (code < ' ' || (code >= 0x7f && code < 0xa0) || code == 0x2028 ||
		    code == 0x2029 || code == BYTE_ORDER_MARK || code == 0xfffe || code == 0xffff ||
		    code == MALFORMED)
			return false;
	}
	return true;
}
