/* The interfaces that this daemon manages, and the program on them. */
#pragma once

#include "config/types.h"
#include "dataplane/dataplane.h"
#include "net/net.h"

struct interface {
	char name[IF_NAMESIZE];
	int ifindex; /* 0 while it is missing */
	int claim;
	bool in_force;	     /* the running config names it, and not only a change under way */
	bool attached_by_us; /* where there was no program before */
	bool has_program;    /* ours, at the last look */
	bool complained;     /* that the program cannot be put back */
};

struct interfaces {
	struct net *net;
	const struct dataplane *dataplane; /* needed by all but interfaces_claim() */
	/* During a change, those of both the old config and the new. */
	struct interface all[2 * CONFIG_MAX_INTERFACES];
	size_t count;
	bool detached; /* by `shunt detach` */
};

/* Adds the config's interfaces, having made sure that each is there and free for us. */
int interfaces_claim(struct interfaces *interfaces, const struct config *config, struct error *err);
int interfaces_attach(struct interfaces *interfaces, const struct config *config,
		      struct error *err);
/* Lets go of those that the config does not name. With none, undoes what this daemon attached. */
void interfaces_keep(struct interfaces *interfaces, const struct config *config);
int interfaces_detach(struct interfaces *interfaces, struct error *err);

/*
 * Attaches again to interfaces that were deleted and made anew, or from which someone took the
 * program. Call it on netlink's news, and now and then for what that does not report.
 */
void interfaces_follow(struct interfaces *interfaces);
/* The config may be NULL. */
bool interface_is_named(const struct interface *interface, const struct config *config);
/* Whether the interface is in force and there, and does not have our program right now. */
bool interface_lacks_program(const struct interfaces *interfaces,
			     const struct interface *interface);

/* Whether some interface is up and has the program. */
bool interfaces_receive(const struct interfaces *interfaces);
/* Whether, besides, no interface is up without it. */
bool interfaces_serve(const struct interfaces *interfaces);
/* When one of them last went down, or 0. */
uint64_t interfaces_link_lost_at(const struct interfaces *interfaces);
/* Whether every packet arrives on this link, so that XDP_TX sends out of it. */
bool interfaces_is_only(const struct interfaces *interfaces, int ifindex);
