/* What the checks of `shunt doctor` share. Each reads, and changes nothing. */
#pragma once

#include "cli/doctor/devices.h"
#include "cli/doctor/places.h"
#include "cli/fields.h"
#include "cli/findings.h"

#define CONFIG_PATH "/etc/shunt/shunt.yaml"

struct doctor {
	struct findings findings;
	json_t *status;
	const char *shunt;    /* the command that reaches this daemon */
	char *shunt_anywhere; /* the same, without SHUNT_SOCKET, which sudo clears */

	/* The daemon's namespace, and what is in it. There are no devices if it is out of reach. */
	struct place here;
	struct netlink netlink;
	struct devices devices;
};

#define problem(doctor, ...) finding(&(doctor)->findings, FINDING_PROBLEM, __VA_ARGS__)
#define note(doctor, ...) finding(&(doctor)->findings, FINDING_NOTE, __VA_ARGS__)
#define cure_at(doctor, place, format, ...) \
	cure(&(doctor)->findings, "%s" format, (place)->prefix, __VA_ARGS__)
#define cure_here(doctor, ...) cure_at(doctor, &(doctor)->here, __VA_ARGS__)
#define cure_with_shunt(doctor, format, ...) \
	cure(&(doctor)->findings, "%s " format, (doctor)->shunt, ##__VA_ARGS__)

/* A finding names this many backends, and counts the rest. */
#define NAMED_BACKENDS 3

struct listing {
	char s[256];
};

/* Adds a backend's status to the array that `groups` has for the key. */
void add_to_group(json_t *groups, const char *key, json_t *backend);
/* "backend A", or "backends A, B, C and 5 more". */
struct listing list_backends(const json_t *backends);
/* The address at a key of the status; of no family if there is none. */
struct address address_of(const json_t *object, const char *key);

struct veth_use {
	bool sends, receives; /* in native XDP */
	bool vlans;	      /* tagged frames come in on it, in either mode */
};

/* interfaces.c and veth.c */
void check_interfaces(struct doctor *doctor);
void check_veth(struct doctor *doctor, const struct device *device, struct veth_use use);
/* services.c and mtu.c */
void check_services(struct doctor *doctor);
void check_mtu(struct doctor *doctor);
/* rivals.c: it asks who has the VIPs, and always takes the whole time. */
void check_rivals(struct doctor *doctor, uint32_t listen_ms);
