/*
 * The backend program, on tc ingress. It takes packets for this host's VIPs out of the balancers'
 * tunnels, and passes those of a connection that it does not know to the slot's other owners.
 *
 * The functions that are not static are verified once each, and share the 512 bytes of stack. The
 * verifier takes it that their pointers may be NULL.
 */
#include <linux/pkt_cls.h>

#include "backend/claim.h"
#include "backend/decap.h"
#include "backend/hop.h"

/* Not TC_ACT_OK: the filters after this one still get their turn. */
#define CONTINUE TC_ACT_UNSPEC

static __always_inline enum backend_counter receive(struct __sk_buff *skb, struct tunnel *tunnel,
						    struct hop *hop)
{
	if (!is_well_formed(skb, tunnel))
		return COUNTER_MALFORMED;
	if (tunnel->headers.gue.words && !has_sound_hops(tunnel))
		return COUNTER_MALFORMED_HOPS;
	if (tunnel->hops.next < tunnel->hops.count) {
		enum claim claim = claim_packet(skb, &tunnel->inner);

		if (claim != CLAIM_OURS && find_hop(skb, tunnel, hop))
			return pass_on(skb, tunnel, hop, claim == CLAIM_CLOSED);
	}
	return decapsulate(skb, tunnel);
}

SEC("tc")
int shunt_backend(struct __sk_buff *skb)
{
	struct tunnel tunnel = {};
	struct hop hop = {};
	enum backend_counter outcome;

	if (!read_tunnel(skb, &tunnel) || !is_ours(skb, &tunnel))
		return CONTINUE;
	outcome = receive(skb, &tunnel, &hop);
	count(outcome);
	if (outcome == COUNTER_PASSED_ON)
		return bpf_redirect_neigh(hop.ifindex, NULL, 0, 0);
	return outcome == COUNTER_DECAPSULATED ? CONTINUE : TC_ACT_SHOT;
}

char LICENSE[] SEC("license") = "Dual BSD/GPL";
