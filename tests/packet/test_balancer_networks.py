"""Frames take the way that the kernel knows to their backend, and follow it as it changes."""
import socket

from balancer_frames import (FAMILIES, GATEWAY, NO_ROUTE, ON_LINK, OTHER_LINK, ROUTED, SELF,
                             SELF_MAC, SHAPES, TAGS, TUNNELS, Service, each, forwarded, framed,
                             mac_of)
from balancer_rig import sent
from bpf import XDP_REDIRECT, XDP_TX

BOTH = ["eth0", "eth1"]
OUTER_FAMILIES = [Service(4, "gue", ON_LINK.hosts(4)), Service(4, "gue", ON_LINK.hosts(6))]
ETH_P_ALL = 3


@each(TUNNELS)
def test_a_backend_behind_a_gateway(balancer, service):
    flow = service.at(ROUTED).flow()
    balancer.serve(flow.service)
    balancer.assert_forwards(flow, flow.packet())


@each(SHAPES)
def test_a_frame_is_redirected_unless_it_leaves_as_it_came(balancer, service):
    near, far = service.flow(), service.udp().at(OTHER_LINK).flow()
    balancer.serve(near.service, far.service, interfaces=BOTH)
    for flow, interface, verdict in [(near, "eth0", XDP_TX), (near, "eth1", XDP_REDIRECT),
                                     (far, "eth0", XDP_REDIRECT), (far, "eth1", XDP_TX)]:
        for tags in (), TAGS["802.1Q"]:
            balancer.assert_forwards(flow, flow.packet(), verdict=verdict, interface=interface,
                                     tags=tags)


@each(FAMILIES)
def test_replies_go_back_and_not_towards_the_backend(balancer, service):
    flow = service.at(OTHER_LINK).flow()
    balancer.serve(flow.service, interfaces=BOTH)
    balancer.assert_too_big(flow, flow.packet(size=1500), 1480)


@each(FAMILIES)
def test_real_frames_come_out_of_the_right_interface(balancer, service):
    """A test run shows only the verdict. eth1 carries frames whether it has the program or not."""
    near, far = service.flow(), service.udp().at(OTHER_LINK).flow()
    ends = {name: balancer.wire.socket(socket.AF_PACKET, socket.SOCK_RAW) for name in BOTH}
    with ends["eth0"], ends["eth1"]:
        for name, end in ends.items():
            end.bind((name, ETH_P_ALL))
        for interfaces in BOTH, ["eth0"]:
            balancer.serve(near.service, far.service, interfaces=interfaces)
            for way_in in interfaces:
                for flow, way_out in (near, "eth0"), (far, "eth1"):
                    expected = forwarded(flow, flow.packet(), flow.service.owner(flow))
                    ends[way_in].send(framed(flow.packet(), flow.family))
                    frames = iter(lambda: ends[way_out].recv(2000), None)
                    assert next(f for f in frames if f[:6] == expected[:6]) == expected


@each([service for service in SHAPES if service.forward in ("l2", "gue")])
def test_a_backend_on_this_host_gets_the_packet_as_it_came(balancer, service):
    """Nothing is added, so no size is too big."""
    local = SELF[service.outer]
    service = service.but(backends=(local, *service.backends))
    balancer.serve(service)
    flow = next(service.flows(lambda flow: service.owner(flow) == local))
    for packet in flow.packet("S"), flow.packet(size=9000), *flow.pieces():
        for tags in (), TAGS["802.1Q"]:
            balancer.assert_passes(framed(packet, flow.family, tags), sent(flow, packet, local))
    balancer.assert_passes(framed(flow.error(), flow.family),
                           {**sent(flow, flow.error(), local), "icmp_forwarded": 1})
    other = next(service.flows(lambda flow: service.owner(flow) != local))
    balancer.assert_forwards(other, other.packet())


@each(OUTER_FAMILIES)
def test_a_new_mac_is_followed(balancer, service):
    balancer.serve(service)
    flow, mac = service.flow(), "02:11:22:33:44:55"
    backend = service.owner(flow)
    neighbour = f"neighbour replace {backend} dev eth0 lladdr"
    with balancer.altered(f"{neighbour} {mac}", f"{neighbour} {mac_of(backend)}", flow.packet()):
        balancer.assert_forwards(flow, flow.packet(), way=(SELF[service.outer], SELF_MAC, mac))
    balancer.assert_forwards(flow, flow.packet())


@each(OUTER_FAMILIES)
def test_a_route_through_another_interface_is_followed(balancer, service):
    flow = service.at(ROUTED).flow()
    balancer.serve(flow.service)
    backend, gateway = flow.service.owner(flow), OTHER_LINK.host(service.outer, 18)
    way = OTHER_LINK.host(service.outer, 2), mac_of(OTHER_LINK.host(4, 2)), mac_of(gateway)
    with balancer.altered(f"route add {backend} via {gateway}", f"route del {backend}",
                          flow.packet()):
        balancer.assert_forwards(flow, flow.packet(), way=way, verdict=XDP_REDIRECT)
    balancer.assert_forwards(flow, flow.packet())


@each(OUTER_FAMILIES)
def test_a_backend_with_no_route_leaves_the_table_until_it_has_one(balancer, service):
    lost = NO_ROUTE.host(service.outer, 11)
    whole = service.but(backends=(*service.backends, lost))
    flow = next(whole.flows(lambda flow: whole.owner(flow) == lost))
    balancer.serve(whole)
    balancer.assert_forwards(flow, flow.packet(), service.owner(flow))
    gateway = GATEWAY[service.outer]
    with balancer.altered(f"route add {lost} via {gateway}", f"route del {lost}", flow.packet()):
        balancer.assert_forwards(flow, flow.packet(), lost,
                                 way=(SELF[service.outer], SELF_MAC, mac_of(GATEWAY[4])))
    balancer.assert_forwards(flow, flow.packet(), service.owner(flow))


@each(OUTER_FAMILIES)
def test_when_every_backend_loses_its_route_the_table_waits_for_them(balancer, service):
    flow = service.at(ROUTED).flow()
    balancer.start(flow.service)
    with balancer.cut_off(flow.service):
        for tags in (), TAGS["802.1Q"]:
            balancer.assert_drops(framed(flow.packet(), 4, tags), "no_next_hop")
    balancer.assert_forwards(flow, flow.packet())


@each([service for service in SHAPES if service.forward == "l2"])
def test_l2_leaves_a_frame_that_another_balancer_has_forwarded(balancer, service):
    flow = service.flow()
    balancer.serve(service)
    for tags in (), TAGS["802.1Q"]:
        balancer.assert_passes(framed(flow.packet(), flow.family, tags,
                                      destination=mac_of(service.owner(flow))))


@each([Service(4, "l2", ON_LINK.hosts(6)), Service(6, "l2", ON_LINK.hosts(4))])
def test_an_l2_backends_address_may_be_of_the_other_family(balancer, service):
    balancer.serve(service)
    for tags in (), TAGS["802.1Q"]:
        balancer.assert_forwards(service.flow(), service.flow().packet(), tags=tags)


def test_l2_does_not_go_through_a_gateway(balancer):
    """The gateway would route the packet by its VIP, back to the balancer."""
    flow = Service(forward="l2").at(ROUTED).flow()
    balancer.serve(flow.service)
    balancer.assert_drops(framed(flow.packet(), 4), "no_backend")
