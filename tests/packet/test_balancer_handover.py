"""The rules of a handover, row by row. docs/how-it-works.md gives them.

The idle timeout is long, so nothing here depends on time; test_balancer_ageing.py has the rest.
"""
from contextlib import ExitStack
from itertools import islice

import pytest

from balancer_frames import FAMILIES, ON_LINK, ROUTED, SHAPES, TAGS, Service, each, framed
from balancer_handover import Handover
from bpf import XDP_TX
from lab import wait_for

UDP = [service.udp().having(idle_timeout="15m") for service in FAMILIES]


@each([service for service in SHAPES if service.family == service.outer])
def test_old_connections_stay_and_new_ones_move(balancer, service):
    handover = Handover(balancer, service)
    handover.move(handover.new)
    handover.expect(handover.before, "A PA FA R", handover.old)
    handover.expect(next(handover.flows), "S S A PA FA A", handover.new)


@each(FAMILIES)
def test_a_tag_makes_no_difference(balancer, service):
    handover, tags = Handover(balancer, service), TAGS["802.1Q"]
    handover.move(handover.new)
    handover.expect(handover.before, "A", handover.old, tags=tags)
    handover.expect(next(handover.flows), "S A", handover.new, tags=tags)


@each(FAMILIES)
def test_only_a_syn_makes_an_entry(balancer, service):
    handover = Handover(balancer, service)
    handover.move(handover.new)
    for flags in "A", "SA", "SR", "R", "F":
        handover.expect(next(handover.flows), f"{flags} A", handover.old)
    handover.expect(next(handover.flows), "SEC A", handover.new)
    balancer.await_entries(1)
    assert balancer.daemon.backends("web")[handover.new]["flows"] == 1


@each(FAMILIES)
def test_an_entry_is_for_one_flow_alone(balancer, service):
    handover = Handover(balancer, service.but(port="any"), used=False)
    flow = handover.service.flow(dport=80)
    handover.expect(flow, "A", handover.old)
    handover.move(handover.new).open(handover.new, flow)
    others = [flow.but(sport=flow.sport + 1), flow.but(dport=81),
              flow.but(client=flow.client + "0"), flow.but(sport=flow.dport, dport=flow.sport)]
    if service.family == 6:
        others.append(flow.but(client=flow.client.replace(":1::", ":9::")))
    for other in others:
        handover.expect(other, "A", handover.old)


@each(FAMILIES)
def test_adding_a_backend_hands_over_just_the_slots_that_move(balancer, service):
    larger = service.but(backends=ON_LINK.hosts(4, 4))
    moved = [slot for slot in range(service.size) if service.table[slot] != larger.table[slot]]
    handover = Handover(balancer, service, used=False)
    handover.change(service)
    handover.expect(service.flow(), "A", service.owner(service.flow()))
    assert handover.change(larger)["moved"][0]["slots"] == handover.status() == len(moved)
    flows = list(islice(service.flows(), 24))
    for flow in flows:
        handover.expect(flow, "A", service.owner(flow))
        handover.open(larger.owner(flow), flow)
    entries = sum(flow.slot in moved for flow in flows)
    assert 0 < entries < len(flows)
    balancer.await_entries(entries)


@each([Service(), UDP[0]])
def test_a_service_that_never_carried_a_packet_has_nothing_to_hand_over(balancer, service):
    handover = Handover(balancer, service, used=False)
    assert handover.move(handover.new).status() == 0
    handover.expect(handover.before, "A", handover.new)


@each([Service(), UDP[0]])
def test_with_handover_off_flows_follow_the_table(balancer, service):
    handover = Handover(balancer, service.having(handover=False))
    assert handover.move(handover.new).status() == 0
    handover.expect(handover.before, "A", handover.new)


@each(FAMILIES)
def test_a_second_change_alters_only_the_current_owner(balancer, service):
    handover = Handover(balancer, service)
    between = handover.move(handover.new).open(handover.new)
    after = handover.move(handover.third).open(handover.third)
    for flow, backend in [(handover.before, handover.old), (between, handover.new),
                          (after, handover.third)]:
        handover.expect(flow, "A", backend)


def test_a_change_that_is_undone_keeps_the_connections_made_meanwhile(balancer):
    handover = Handover(balancer, Service())
    between = handover.move(handover.new).open(handover.new)
    after = handover.move(handover.old).open(handover.old)
    handover.expect(between, "A", handover.new)
    handover.move(handover.third)
    handover.expect(between, "A", handover.new)
    for flow in handover.before, after:
        handover.expect(flow, "A", handover.old)


@pytest.mark.parametrize("flags, reused", [
    ("", False), ("FA", True), ("FA A", True), ("R", True), ("FA R", True), ("R A", False)])
def test_a_syn_takes_over_only_the_entry_of_a_closed_connection(balancer, flags, reused):
    """A reset may be forged, so a connection that carries on after one is open."""
    handover = Handover(balancer, Service())
    flow = handover.move(handover.new).open(handover.new)
    handover.move(handover.third).expect(flow, flags, handover.new)
    handover.expect(flow, "S A", handover.third if reused else handover.new)
    balancer.await_entries(1)


def test_a_port_that_is_reused_may_go_back_to_the_settled_owner(balancer):
    handover = Handover(balancer, Service())
    flow = handover.move(handover.new).open(handover.new)
    handover.move(handover.old).expect(flow, "FA", handover.new)
    handover.expect(flow, "S A", handover.old)


@each(FAMILIES)
def test_a_full_table_keeps_new_connections_with_the_settled_owner(cramped, service):
    handover = Handover(cramped, service)
    handover.move(handover.new)
    held = [handover.open(handover.new) for _ in range(8)]
    for flow in islice(handover.flows, 3):
        handover.expect(flow, "S", handover.old, overflows=1)
        handover.expect(flow, "A", handover.old)
    for flow in held:
        handover.expect(flow, "A", handover.new)
    cramped.await_entries(8)
    handover.expect(held[0], "FA", handover.new)
    handover.expect(held[0], "S A", handover.new)


@each([Service(), UDP[0]])
def test_when_the_settled_owner_is_deleted_the_current_one_takes_its_place(balancer, service):
    handover = Handover(balancer, service)
    handover.move(handover.new).expect(handover.before, "A", handover.old)
    handover.delete(handover.old)
    handover.expect(handover.before, "A", handover.new)
    assert handover.status() == 0


def test_entries_outlast_the_settled_owner(balancer):
    handover = Handover(balancer, Service())
    between = handover.move(handover.new).open(handover.new)
    handover.move(handover.third).delete(handover.old)
    handover.expect(between, "A", handover.new)
    handover.expect(handover.before, "A", handover.third)


@pytest.mark.parametrize("successor", [1, 4], ids=["the same address", "another address"])
def test_an_entry_of_a_deleted_backend_counts_as_absent_for_good(balancer, successor):
    handover = Handover(balancer, Service())
    handover.move(handover.new)
    at_once, later, reopened = (handover.open(handover.new) for _ in range(3))
    handover.move(handover.third).delete(handover.new)
    handover.expect(at_once, "A", handover.old)
    address = ON_LINK.hosts(4, 8)[successor]
    handover.change(handover.service.but(backends=(*handover.service.backends, address))
                    .only(handover.third))
    handover.expect(later, "A", handover.old)
    handover.open(handover.third, reopened)
    balancer.await_entries(1)


@pytest.mark.parametrize("failing", ["old", "new"])
def test_a_failed_backend_loses_its_flows(balancer, failing):
    health = {"type": "tcp", "interval": "100ms", "timeout": "10s", "rise": 1, "fall": 1}
    service = Service().at(ROUTED).having(health=health)

    def states():
        return [backend["health"] for backend in balancer.daemon.backends("web").values()]

    with ExitStack() as stack:
        servers = {address: stack.enter_context(balancer.wire.socket())
                   for address in service.backends}
        for address, server in servers.items():
            server.bind((address, 80))
            server.listen(4096)
        handover = Handover(balancer, service, used=False)
        wait_for(lambda: states() == ["up"] * 3 and balancer.run(
            framed(handover.before.packet(), 4))[0] == XDP_TX, "the first probes")
        handover.open(handover.old, handover.before)
        between = handover.move(handover.new).open(handover.new)
        handover.move(handover.third)
        failed = getattr(handover, failing)
        flow = handover.before if failing == "old" else between
        servers[failed].close()
        wait_for(lambda: handover.reaches(flow) != failed, "the flow to leave its backend")
        handover.expect(handover.before, "A", handover.third if failing == "old" else handover.old)
        handover.expect(between, "A", handover.new if failing == "old" else handover.old)


@each(UDP)
def test_any_udp_flow_may_be_an_old_one_at_first(balancer, service):
    handover = Handover(balancer, service)
    handover.move(handover.new)
    for flow in handover.before, next(handover.flows):
        handover.expect(flow, "A A", handover.old)
    balancer.await_entries(2)
    handover.move(handover.third).expect(handover.before, "A", handover.old)


def test_udp_flows_stay_when_the_table_is_full(cramped):
    handover = Handover(cramped, UDP[0])
    handover.move(handover.new)
    for flow in islice(handover.flows, 8):
        handover.expect(flow, "A", handover.old)
    handover.expect(handover.before, "A A", handover.old, overflows=1)


@each(FAMILIES)
def test_an_icmp_error_follows_its_flow_and_changes_nothing(balancer, service):
    handover = Handover(balancer, service)
    between = handover.move(handover.new).open(handover.new)
    handover.move(handover.third)
    balancer.assert_forwards_error(handover.before, backend=handover.old)
    for flags in "S", "R":
        quote = between.answer()
        quote["TCP"].flags = flags
        balancer.assert_forwards_error(between, between.error(quote), handover.new)
    handover.expect(between, "S A", handover.new)
    handover.expect(handover.before, "A", handover.old)


@each(UDP)
def test_an_icmp_error_makes_no_udp_entry(cramped, service):
    handover = Handover(cramped, service)
    handover.move(handover.new)
    for flow in islice(handover.flows, 9):
        cramped.assert_forwards_error(flow, backend=handover.old)
    handover.expect(handover.before, "A", handover.old)
    cramped.await_entries(1)


@each(FAMILIES)
def test_fragments_follow_their_flow(balancer, service):
    handover = Handover(balancer, service)
    between = handover.move(handover.new).open(handover.new)
    for flow, backend in (handover.before, handover.old), (between, handover.new):
        for piece in flow.pieces():
            balancer.assert_forwards(flow, piece, backend)


@each(FAMILIES)
def test_the_clients_address_is_not_enough_in_a_handover(balancer, service):
    handover = Handover(balancer, service.having(hash="source"))
    flow = handover.move(handover.new).before
    handover.open(handover.new, flow.but(sport=9999))
    handover.expect(flow, "A", handover.old)
    balancer.assert_drops(framed(flow.pieces()[1], flow.family), "fragment_out_of_order")
    balancer.assert_drops(framed(flow.error(bytes(flow.answer())[:-60]), flow.family),
                          "icmp_unmatched")


def test_a_trace_says_why(cramped):
    handover = Handover(cramped, Service())
    flow = next(handover.flows)

    def why(packet):
        cramped.run(framed(packet, 4))
        seen = decision()
        return seen["why"], seen["backend"]

    with cramped.tracing() as decision:
        assert why(flow.packet()) == ("settled", handover.old)
        handover.move(handover.new)
        assert why(flow.packet()) == ("old", handover.old)
        assert why(flow.packet("S")) == ("new", handover.new)
        assert [why(piece) for piece in flow.pieces()[:2]] == [("entry", handover.new),
                                                               ("fragment", handover.new)]
        assert [why(other.packet("S")) for other in islice(handover.flows, 8)] == (
            [("new", handover.new)] * 7 + [("overflow", handover.old)])
        assert why(flow.ping()) == ("ping", None)
