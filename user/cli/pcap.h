/*
 * Writes Ethernet frames as a classic pcap file (draft-ietf-opsawg-pcap). Errors show in ferror().
 */
#pragma once

#include <stdint.h>
#include <stdio.h>

void pcap_begin(FILE *file);
/* `hex` spells the start of a frame of `length` bytes. */
void pcap_add(FILE *file, double time, const char *hex, uint32_t length);
