"""The sequence number tells a new connection on an old entry from a SYN that is sent again."""
import pytest

from balancer_frames import FAMILIES, each
from balancer_handover import Handover

FIRST, SECOND = 0x1C5A93E7, 0x7D20B648


def syn(flow, sequence):
    packet = flow.packet("S")
    packet["TCP"].seq = sequence
    return packet


def opened_before_a_second_change(balancer, service, flags):
    """A flow with an entry for `new`, on a slot that has since gone to `third`."""
    handover = Handover(balancer, service)
    flow = next(handover.move(handover.new).flows)
    balancer.assert_forwards(flow, syn(flow, FIRST), handover.new)
    handover.expect(flow, flags, handover.new)
    return handover.move(handover.third), flow


@each(FAMILIES)
def test_a_syn_with_a_new_sequence_number_goes_to_the_current_owner(balancer, service):
    """The server has reset the first connection, which the balancer cannot see."""
    handover, flow = opened_before_a_second_change(balancer, service, "A PA")
    balancer.assert_forwards(flow, syn(flow, SECOND), handover.third)
    handover.expect(flow, "A", handover.third)
    balancer.await_entries(1)

    handover.move(handover.new)
    balancer.assert_forwards(flow, syn(flow, SECOND), handover.third)


@pytest.mark.parametrize("flags", ["", "A PA"], ids=["opening", "open"])
def test_a_repeated_syn_follows_its_entry(balancer, flags):
    handover, flow = opened_before_a_second_change(balancer, FAMILIES[0], flags)
    balancer.assert_forwards(flow, syn(flow, FIRST), handover.new)
    handover.expect(flow, "A", handover.new)
