"""With max-load, no backend has more than ceil(max-load x its share) of the open flows."""
import math
from collections import Counter
from fractions import Fraction
from itertools import islice

import pytest

from balancer_frames import FAMILIES, ON_LINK, TAGS, Service, each, framed
from balancer_handover import Handover

BACKENDS = ON_LINK.hosts(4, 4)


def bounded(balancer, service, max_load="1.25"):
    """Returns a Handover with no flows yet, and flows that all hash to its first backend."""
    service = service.but(backends=BACKENDS).having(max_load=max_load, idle_timeout="15m")
    handover = Handover(balancer, service, used=False)
    handover.change(service)
    return handover, service.flows(lambda flow: service.owner(flow) == BACKENDS[0])


@pytest.mark.parametrize("max_load, weights", [("1.25", (1, 1, 1, 1)), ("1.5", (1, 2, 3, 0)),
                                               ("2", (1, 1, 1, 1))])
@each([Service(4), Service(6, "gue").udp()])
def test_a_flow_goes_to_its_owner_until_that_is_full(balancer, service, max_load, weights):
    handover, flows = bounded(balancer, service.but(weights=dict(zip(BACKENDS, weights))), max_load)
    placed, load = [], Counter()
    for total, flow in enumerate(islice(flows, 24), 1):
        has_room = [backend for backend, weight in zip(BACKENDS, weights) if load[backend] <
                    math.ceil(Fraction(max_load) * total * weight / sum(weights))]
        backend = handover.reaches(flow, "S")
        assert backend == BACKENDS[0] if BACKENDS[0] in has_room else backend in has_room
        placed.append((flow, backend))
        load[backend] += 1
    assert len(load) > 1
    for flow, backend in placed:
        handover.expect(flow, "A", backend)
    balancer.await_entries(24)


@pytest.mark.parametrize("flags", ["FA", "R", "FA FA R"])
def test_a_connection_that_ends_frees_its_place_once(balancer, flags):
    """With four backends, the bound for the first three flows is one each."""
    handover, flows = bounded(balancer, Service())
    handover.expect(handover.open(BACKENDS[0], next(flows)), flags, BACKENDS[0])
    handover.open(BACKENDS[0], next(flows))
    assert handover.reaches(next(flows), "S") != BACKENDS[0]


@each(FAMILIES)
def test_all_of_a_displaced_flow_follows_it(balancer, service):
    handover, flows = bounded(balancer, service)
    handover.open(BACKENDS[0], next(flows))
    flow = next(flows)
    with balancer.tracing() as decision:
        backend = handover.reaches(flow, "S")
        assert decision()["why"] == "over_bound" and backend != BACKENDS[0]
    handover.expect(flow, "S A", backend)
    handover.expect(flow, "A", backend, tags=TAGS["802.1Q"])
    balancer.assert_forwards_error(flow, backend=backend)
    for piece in flow.pieces():
        balancer.assert_forwards(flow, piece, backend)
    handover.move(BACKENDS[0]).expect(flow, "A", backend)


def test_flows_with_no_entry_go_to_their_owner(cramped):
    handover, flows = bounded(cramped, Service())
    for flow in islice(flows, 8):
        handover.expect(flow, "A", handover.reaches(flow, "S"))
    handover.expect(next(flows), "A", BACKENDS[0])
    handover.expect(next(flows), "S", BACKENDS[0], overflows=1)


def test_the_clients_address_is_not_enough(balancer):
    flow = Service().having(hash="source", max_load=1.25).flow()
    balancer.start(flow.service)
    balancer.assert_drops(framed(flow.pieces()[1], 4), "fragment_out_of_order")
