/*
 * The daemon's parts. Changes flow one way: a file, an API call, a health result or a netlink event
 * changes the model, and the reconciler turns the model into what the kernel holds.
 */
#pragma once

#include <sys/queue.h>

#include "config/state.h"
#include "daemon/ids.h"
#include "dataplane/backends.h"
#include "dataplane/flows.h"
#include "health/health.h"
#include "net/net.h"

struct interface {
	char name[IF_NAMESIZE];
	int ifindex; /* 0 while it is missing */
	int claim;
	bool attached_by_us; /* where there was no program before */
};

struct daemon {
	struct event_base *base;
	const char *config_path, *state_directory;
	struct state state; /* `running` is NULL until the first config is in the kernel */

	struct net *net;
	struct health *health;
	struct dataplane *dataplane;
	struct counters *counters;
	struct flows flows;

	/* During a change, those of both the old config and the new. */
	struct interface interfaces[2 * CONFIG_MAX_INTERFACES];
	size_t interface_count;
	bool detached;

	/* The services that are in the kernel. */
	TAILQ_HEAD(, live_service) services;
	void *services_by_vip; /* a tsearch() tree */
	struct live_service *services_by_id[MAX_SERVICE_IDS];
	struct ids service_ids, backend_ids;
	uint8_t fates[BACKEND_IDS]; /* enum fate; changed only while no table is being built */

	struct reconciler *reconciler;
	struct upkeep *upkeep;
	struct trace *trace;
	struct sample_streams *sample_streams; /* NULL until the first is asked for */
	struct reports *reports;	       /* of each kind */
	struct http_server *metrics;
	int probe_socket;

	/* What announce() last saw and did. */
	enum {
		ANNOUNCING_UNKNOWN,
		ANNOUNCING_DETACHED,
		ANNOUNCING_ATTACHED
	} announcing;
	uint32_t announced_table;
	size_t announced_count;
};
