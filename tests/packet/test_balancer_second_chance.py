"""With second chance, the GUE header names the other backends that may have the connection."""
from balancer_frames import ON_LINK, SHAPES, Service, each
from balancer_handover import Handover
from lab import wait_for

GUE = [service.but(backends=ON_LINK.hosts(service.outer, 7)).having(second_chance=True)
       for service in SHAPES if service.forward == "gue"]


@each(GUE)
def test_a_packet_names_the_owner_that_it_is_not_sent_to(balancer, service):
    handover = Handover(balancer, service)
    old, new, flow = handover.old, handover.new, next(handover.flows)
    handover.move(new).expect(handover.before, "A FA R", old, hops=[new])
    handover.expect(flow, "S", new)
    handover.expect(flow, "A", new, hops=[old])
    balancer.assert_forwards_error(flow, backend=new, hops=[old])
    for piece in flow.pieces():
        balancer.assert_forwards(flow, piece, new, hops=[old])


def test_without_the_option_packets_stay_plain(balancer):
    handover = Handover(balancer, Service(forward="gue"))
    handover.move(handover.new).expect(handover.before, "A", handover.old)
    handover.open(handover.new)


@each(GUE)
def test_the_longest_list_and_the_room_that_it_takes(balancer, service):
    """Current, three earlier ones from the latest back, settled, staged."""
    handover = Handover(balancer, service)
    settled, forgotten, *earlier, current, staged = service.backends
    flow = next(handover.flows)
    handover.move(forgotten).expect(flow, "S", forgotten)
    handover.expect(flow, "A", forgotten, hops=[settled])
    for backend in *earlier, current:
        handover.move(backend)
    handover.change(service.only(staged), "stage")
    hops = [current, *reversed(earlier), settled, staged]
    fits = 1500 - service.overhead - 4 - 6 * (4 if service.outer == 4 else 16)
    balancer.assert_forwards(flow, flow.packet(size=fits), forgotten, hops=hops)
    balancer.assert_too_big(flow, flow.packet(size=fits + 1), fits)
    handover.expect(handover.before, "A", settled, hops=[hop for hop in hops if hop != settled])
    assert handover.status("tunnel_overhead") == 1500 - fits
    balancer.daemon.api("DELETE", "/v1/staged")


def test_an_owner_is_named_once_and_a_deleted_one_not_at_all(balancer):
    handover = Handover(balancer, GUE[0])
    old, new, third = handover.old, handover.new, handover.third
    for backend in new, third, new, old, third:
        handover.move(backend)
    handover.expect(handover.before, "A", old, hops=[third, new])
    handover.delete(new)
    handover.expect(handover.before, "A", old, hops=[third])


def test_owners_are_named_by_a_balancer_that_saw_no_packet(balancer):
    """Another balancer of the fleet may have carried the connections."""
    handover = Handover(balancer, GUE[0], used=False)
    flow = handover.move(handover.new).before
    handover.expect(flow, "S", handover.new)
    handover.expect(flow, "A", handover.new, hops=[handover.old])


def test_earlier_owners_are_named_after_the_slot_settles_until_their_own_timeout(balancer):
    handover = Handover(balancer, GUE[0])
    handover.change(handover.move(handover.new).service.having(idle_timeout="100ms"))
    wait_for(lambda: handover.status() == 0, "the slots to settle")
    assert handover.status("second_chance_slots") == GUE[0].size
    handover.expect(handover.before, "A", handover.new, hops=[handover.old])
    handover.change(handover.service.having(second_chance_timeout="100ms"))
    wait_for(lambda: handover.status("second_chance_slots") == 0, "the owners to be forgotten")
    handover.expect(handover.before, "A", handover.new)


@each(GUE)
def test_a_staged_owner_is_a_hop_until_the_commit_makes_it_the_owner(balancer, service):
    handover = Handover(balancer, service)
    old, new, flow = handover.old, handover.new, next(handover.flows)
    handover.change(service.only(new), "stage")
    handover.expect(flow, "S", old)
    handover.expect(flow, "A", old, hops=[new])
    balancer.daemon.api("POST", "/v1/staged/commit")
    handover.expect(flow, "A", old, hops=[new])
    flow = next(handover.flows)
    handover.expect(flow, "S", new)
    handover.expect(flow, "A", new, hops=[old])


def test_a_staged_backend_is_named_only_on_the_slots_that_it_will_get(balancer):
    larger = GUE[0]
    service, added = larger.but(backends=larger.backends[:-1]), larger.backends[-1]
    balancer.start(service)
    balancer.change(larger, flags=["stage"])
    coming = next(service.flows(lambda flow: larger.owner(flow) == added))
    staying = next(service.flows(lambda flow: larger.owner(flow) == service.owner(flow)))
    balancer.assert_forwards(coming, coming.packet(), hops=[added])
    balancer.assert_forwards(staying, staying.packet())
    balancer.daemon.api("DELETE", "/v1/staged")
    balancer.assert_forwards(coming, coming.packet("S"))


def test_an_owner_that_was_staged_and_given_up_is_still_named(balancer):
    """The change may have gone ahead on another balancer."""
    handover = Handover(balancer, GUE[0])
    handover.change(GUE[0].only(handover.new), "stage")
    balancer.daemon.api("DELETE", "/v1/staged")
    handover.expect(handover.before, "A", handover.old, hops=[handover.new])
