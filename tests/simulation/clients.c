/* TCP connections and UDP flows. Some chatter, some nearly reach the idle timeout, some pass it. */
#include "simulation.h"

#define UDP_FLOWS (FLOWS / 3)

struct flow flows[FLOWS];
static uint64_t hush_until;

void clients_reset(void)
{
	for (int i = 0; i < FLOWS; i++)
		flows[i] = (struct flow){ .packet.flow = i, .host = -1 };
	hush_until = 0;
}

static int send_packet(struct flow *flow, enum packet_kind kind)
{
	flow->packet.kind = kind;
	world.packets++;
	return world_carries_packets() ? kernel_forward(&flow->packet) : -1;
}

static void open_flow(struct flow *flow)
{
	struct packet *packet = &flow->packet;
	bool udp = packet->flow < UDP_FLOWS;
	uint32_t idle = world.settings.idle_ms;

	/* A TCP client may use its last port again, after a reset that the balancer never saw. */
	if (packet->port != 80 || draw(3)) {
		kernel_forget_flow(packet->flow);
		packet->protocol = udp ? IPPROTO_UDP : IPPROTO_TCP;
		packet->port = udp ? 53 : draw(3) ? 80 : 443;
		packet->slot = draw(TABLE_SIZE);
	}
	packet->finds_no_room = !udp && !draw(10);
	flow->longest_pause_ms = (uint32_t[]){ 1000, idle / 2, idle - 500, 3 * idle }[draw(4)];
	flow->opened_at = world.now;
	flow->host = send_packet(flow, udp ? PACKET_DATA : PACKET_SYN);
	if (flow->host < 0)
		return;
	oracle_note_new_flow(flow);
	oracle_note_packet(flow, send_packet(flow, PACKET_DATA));
}

static void step_flow(struct flow *flow, bool calm)
{
	if (flow->host < 0) {
		if (!calm)
			open_flow(flow);
	} else if (calm || !draw(2 + 60000 / flow->longest_pause_ms)) {
		if (flow->packet.protocol == IPPROTO_TCP && draw(2))
			oracle_note_packet(flow, send_packet(flow, PACKET_FIN));
		flow->host = -1;
	} else {
		oracle_note_packet(flow, send_packet(flow, PACKET_DATA));
	}

	uint32_t longest = flow->host < 0 ? 3000 : flow->longest_pause_ms;

	flow->next_packet = world.now + (draw(2) ? longest : draw(longest));
}

void clients_step(bool calm)
{
	/* Now and then all are silent beyond the idle timeout, as a database's clients are. */
	if (!calm && world.now > hush_until && once_in(300000)) {
		hush_until = world.now + world.settings.idle_ms * 3 / 2;
		say("the clients are silent until %.2f", (double)hush_until / 1000);
	}
	for (struct flow *flow = flows; world.now >= hush_until && flow < flows + FLOWS; flow++)
		if (world.now >= flow->next_packet || (calm && flow->host >= 0))
			step_flow(flow, calm);
}
