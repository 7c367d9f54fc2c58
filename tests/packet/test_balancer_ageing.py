"""Entries expire and slots settle.

Each test sets its scene under a long idle timeout and only then shortens it. What must stay alive
gets a packet at every poll.
"""
import pytest

from balancer_frames import Service, framed
from balancer_handover import Handover
from balancer_rig import balancer_rig
from bpf import XDP_DROP
from lab import wait_for

SHORT = "2s"


@pytest.fixture(scope="module", autouse=True)
def unfinished():
    """What has a fixed lifetime. That runs out on a second daemon, during the other tests."""
    with balancer_rig(flow_capacity=8) as rig:
        handover = Handover(rig, Service())
        silent = handover.move(handover.new).open(handover.new)
        others = {flags: next(handover.flows) for flags in ("S", "S S", "S A R", "S R", "S A FA R")}
        for flags, flow in others.items():
            handover.expect(flow, flags, handover.new)
        rig.await_entries(6)
        first, later, _ = silent.pieces()
        rig.assert_forwards(silent, first, handover.new)
        yield handover, silent, others.values(), later


def shorten(handover, timeout=SHORT):
    handover.change(handover.service.having(idle_timeout=timeout))


def test_a_slot_settles_when_only_its_current_owner_gets_packets(balancer):
    handover = Handover(balancer, Service())
    moved = handover.move(handover.new).open(handover.new, next(
        flow for flow in handover.flows if flow.slot != handover.before.slot))

    def slots(count, *packets):
        for flow, backend in packets:
            handover.expect(flow, "A", backend)
        return handover.status() == count

    shorten(handover)
    wait_for(lambda: slots(1, (handover.before, handover.old), (moved, handover.new)),
             "all slots but the old connection's to settle")
    handover.expect(next(handover.neighbours(moved)), "A", handover.new)
    handover.expect(next(handover.neighbours(handover.before)), "A", handover.old)

    def errors_do_not_hold_it():
        balancer.run(framed(handover.before.error(), 4))
        return slots(0, (moved, handover.new)) and balancer.entries() == 0

    wait_for(errors_do_not_hold_it, "the last slot to settle and the flow table to empty")
    handover.expect(handover.before, "A", handover.new)


def test_an_entry_on_an_earlier_owner_holds_its_slot_and_an_idle_one_expires(balancer):
    handover = Handover(balancer, Service())
    busy = handover.move(handover.new).open(handover.new)
    idle = handover.open(handover.new, next(handover.neighbours(busy)))
    balancer.await_entries(2)
    shorten(handover.move(handover.third))

    def only_the_busy_one_is_left():
        handover.expect(busy, "A", handover.new)
        return (handover.status(), balancer.entries()) == (1, 1)

    wait_for(only_the_busy_one_is_left)
    handover.expect(idle, "A", handover.old)


def test_after_one_idle_timeout_a_udp_flow_with_no_entry_is_a_new_one(balancer):
    handover = Handover(balancer, Service().udp().having(idle_timeout="15m"))
    old = handover.move(handover.new).before
    others = handover.neighbours(old)
    shorten(handover)

    def new_flows_move():
        handover.expect(old, "A", handover.old)
        flow = next(others)
        return handover.reaches(flow) == handover.new and flow

    new = wait_for(new_flows_move, "a new flow to reach the new owner")
    shorten(handover, "15m")
    handover.move(handover.third)
    handover.expect(old, "A", handover.old)
    handover.expect(new, "A", handover.new)
    handover.expect(next(others), "A", handover.third)


@pytest.mark.parametrize("size", [65521, 65537, 65777, 65809])
def test_a_table_of_about_the_default_size_goes_into_a_handover_and_out(balancer, size):
    """The middle two sizes are kept in one map while they are settled, and in another when not."""
    handover = Handover(balancer, Service(size=size))
    last = next(handover.service.flows(lambda flow: flow.slot >= size - 64))
    handover.move(handover.new).open(handover.new, last)
    handover.expect(handover.before, "A", handover.old)
    shorten(handover, "100ms")
    wait_for(lambda: handover.status() == 0, "the slots to settle")
    handover.expect(handover.before, "A", handover.new)
    handover.change(handover.service.having(handover=False))
    handover.move(handover.third).expect(last, "A", handover.third)


@pytest.mark.parametrize("protocol, stays", [("tcp", True), ("udp", False)])
def test_only_an_idle_udp_service_has_nothing_to_hand_over(balancer, protocol, stays):
    """A second service, which was used later, shows when the idle timeout has passed."""
    old, new = Service().backends[:2]
    web = (Service().udp() if protocol == "udp" else Service()).having(idle_timeout="1s").only(old)
    clock = web.but(name="clock", port=81).having(idle_timeout="15m")
    balancer.start(web, clock)
    for flow in web.flow(), clock.flow():
        balancer.assert_forwards(flow, flow.packet())
    balancer.change(web, clock.only(new))
    balancer.change(web, clock.only(new).having(idle_timeout="2s"))
    wait_for(lambda: balancer.daemon.service("clock")["handover_slots"] == 0, "two seconds to pass")
    balancer.change(web.only(new))
    balancer.assert_forwards(web.flow(), web.flow().packet(), old if stays else new)


def test_half_open_and_reset_entries_expire_long_before_the_idle_timeout(unfinished):
    handover, silent, others, _ = unfinished
    handover.rig.await_entries(1)
    handover.expect(silent, "A", handover.new)
    for flow in others:
        handover.expect(flow, "A", handover.old)
    for _ in range(7):
        handover.open(handover.new)


def test_a_datagram_is_forgotten(unfinished):
    handover, _, _, piece = unfinished
    frame = framed(piece, 4)
    wait_for(lambda: handover.rig.run(frame)[0] == XDP_DROP, "the datagram to be forgotten")
    handover.rig.assert_drops(frame, "fragment_out_of_order")
