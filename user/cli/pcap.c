#include "cli/pcap.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <sys/param.h>

#define MAGIC_MICROSECONDS 0xa1b2c3d4
#define LINKTYPE_ETHERNET 1
#define SNAP_LENGTH 65535

/* The file is in the writer's byte order, which readers tell from the magic number. */
void pcap_begin(FILE *file)
{
	const struct {
		uint32_t magic;
		uint16_t major, minor;
		uint32_t reserved[2], snap_length, link_type;
	} header = { MAGIC_MICROSECONDS, 2, 4, { 0 }, SNAP_LENGTH, LINKTYPE_ETHERNET };

	fwrite(&header, sizeof(header), 1, file);
}

void pcap_add(FILE *file, double time, const char *hex, uint32_t length)
{
	long long microseconds = llround(time * 1e6);
	uint32_t kept = MIN(strlen(hex) / 2, SNAP_LENGTH);
	const struct {
		uint32_t seconds, microseconds, kept, length;
	} header = { microseconds / 1000000, microseconds % 1000000, kept, MAX(length, kept) };

	fwrite(&header, sizeof(header), 1, file);
	for (uint32_t i = 0; i < kept; i++, hex += 2)
		fputc((int)strtol((char[]){ hex[0], hex[1], 0 }, NULL, 16), file);
}
