/* What the parts of `shunt doctor` share. Each inspects one thing, and changes nothing. */
#pragma once

#include "cli/commands/doctor/netns.h"
#include "cli/commands/doctor/offloads.h"
#include "cli/fields.h"
#include "cli/findings.h"
#include "net/inventory.h"
#include "net/query.h"

#define CONFIG_PATH "/etc/shunt/shunt.yaml"

struct doctor {
	struct findings findings;
	json_t *status;	      /* the daemon's, as `shunt --json status` prints it */
	const char *shunt;    /* the command that reaches this daemon */
	char *shunt_anywhere; /* the same for use under sudo, which clears SHUNT_SOCKET */

	/* The daemon's namespace, which we enter, and its links: none if it is out of reach. */
	struct netns netns;
	struct inventory inventory;
};

#define problem(doctor, ...) finding(&(doctor)->findings, FINDING_PROBLEM, __VA_ARGS__)
#define note(doctor, ...) finding(&(doctor)->findings, FINDING_NOTE, __VA_ARGS__)
/* Cures that run in a given namespace, in the daemon's, and through the shunt command. */
#define cure_in(doctor, netns, format, ...) \
	cure(&(doctor)->findings, "%s" format, (netns)->command_prefix, __VA_ARGS__)
#define cure_at_daemon(doctor, ...) cure_in(doctor, &(doctor)->netns, __VA_ARGS__)
#define cure_with_shunt(doctor, format, ...) \
	cure(&(doctor)->findings, "%s " format, (doctor)->shunt, ##__VA_ARGS__)

/* A finding names this many backends, and counts the rest. */
#define NAMED_BACKENDS 3

struct backend_list {
	char s[256];
};

/* Adds a backend's status to the array that `groups` has for the key. */
void add_to_group(json_t *groups, const char *key, json_t *backend);
/* "backend A", or "backends A, B, C and 5 more". */
struct backend_list list_backends(const json_t *backends);
/* The address at a key of the status; of no family if there is none. */
struct address address_of(const json_t *object, const char *key);

/* What the balancer does with its end of a veth pair. */
struct veth_use {
	bool sends, receives; /* in native XDP */
	bool vlans;	      /* tagged frames come in on it, in either mode */
};

/* links.c and veth.c */
void inspect_links(struct doctor *doctor);
void inspect_veth(struct doctor *doctor, const struct link *link, struct veth_use use);
/* services.c and mtu.c */
void inspect_services(struct doctor *doctor);
void inspect_mtu(struct doctor *doctor);
/* vip_conflicts.c. It always waits for all of `listen_ms`. */
void inspect_vip_conflicts(struct doctor *doctor, uint32_t listen_ms);
