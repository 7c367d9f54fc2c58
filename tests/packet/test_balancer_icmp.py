"""ICMP errors follow the flow that they quote, and VIPs answer ping."""
import pytest
from scapy.layers.inet import ICMP, IP, IPOption_RR
from scapy.layers.inet6 import (ICMPv6DestUnreach, ICMPv6ParamProblem, ICMPv6TimeExceeded,
                                ICMPv6Unknown, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment,
                                IPv6ExtHdrHopByHop)

from balancer_frames import (ELSEWHERE, FAMILIES, HEADER, SHAPES, TAGS, Service, each, each_case,
                             filler, framed, returned)
from bpf import XDP_TX


def saying(message):
    return lambda flow: flow.error(message=message)


def quoting(size):
    """An error that quotes this many bytes after the IP header."""
    return lambda flow: flow.error(bytes(flow.answer())[:HEADER[flow.family] + size])


def with_options(packet):
    packet = packet.copy()
    if packet.version == 4:
        packet.options = [IPOption_RR(routers=["192.0.2.1"] * 2)]
    else:
        packet.payload = IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt() / packet.payload
    return packet


def elsewhere(flow):
    return flow.but(service=flow.service.but(address=ELSEWHERE[flow.family]))


ERRORS = {
    "too big, from a router": lambda flow: flow.error(),
    "from the client": lambda flow: flow.error(sender=flow.client),
    "8 bytes quoted": quoting(8),
    "4 bytes quoted": quoting(4),
    "options in the quote": lambda flow: flow.error(with_options(flow.answer())),
    "options in the error": lambda flow: with_options(flow.error()),
}
ERRORS_IPV4 = {
    "port unreachable": saying(ICMP(type=3, code=3)),
    "time exceeded": saying(ICMP(type=11)),
    "parameter problem": saying(ICMP(type=12)),
    "about a first fragment": lambda flow: flow.error(flow.answer(flags="MF")),
}
ERRORS_IPV6 = {
    "port unreachable": saying(ICMPv6DestUnreach(code=4)),
    "time exceeded": saying(ICMPv6TimeExceeded()),
    "parameter problem": saying(ICMPv6ParamProblem()),
    "an unknown error (RFC 4443, 2.4)": saying(ICMPv6Unknown(type=127, msgbody=bytes(4))),
    "about a first fragment": lambda flow: flow.error(flow.answer(IPv6ExtHdrFragment(m=1, id=1))),
}


@each_case(SHAPES, ERRORS, ERRORS_IPV4, ERRORS_IPV6)
def test_an_error_reaches_its_flows_backend(balancer, service, case):
    balancer.serve(service, service.udp())
    for flow in service.flow(5), service.udp().flow(6):
        balancer.assert_forwards_error(flow, case(flow))


@each(FAMILIES)
def test_errors_reach_every_backend_of_a_service_on_any_port(balancer, service):
    service = service.but(port="any")
    balancer.serve(service)
    for backend in service.backends:
        flow = next(flow for flow in (service.flow(n, dport=n) for n in range(1, 1000))
                    if service.owner(flow) == backend)
        balancer.assert_forwards_error(flow, backend=backend, tags=TAGS["QinQ"])


NO_PORTS = {"3 bytes quoted": quoting(3), "the IP header quoted": quoting(0)}
NO_PORTS_IPV4 = {"about a later fragment": lambda flow: flow.error(flow.answer(frag=100, proto=6))}
NO_PORTS_IPV6 = {"about a later fragment": lambda flow: flow.error(
    flow.answer(IPv6ExtHdrFragment(offset=100, id=1)))}
NO_CLIENT = {"part of the IP header quoted": quoting(-1),
             "nothing quoted": lambda flow: flow.error(b""),
             "no IP header quoted": lambda flow: flow.error(bytes(60))}


@each_case(FAMILIES, {**NO_PORTS, **NO_CLIENT}, NO_PORTS_IPV4, NO_PORTS_IPV6)
def test_an_error_that_names_no_flow_is_dropped_unless_it_may_be_the_hosts(balancer, service, case):
    """The padding holds what was cut from the quote, and must not be read."""
    balancer.serve(service)
    flow = service.flow()
    frame = framed(case(flow), service.family)
    balancer.assert_drops(frame, "icmp_unmatched")
    balancer.assert_drops(frame + framed(flow.error(), service.family)[len(frame):],
                          "icmp_unmatched")
    with balancer.owning(service):
        balancer.assert_passes(frame)


@each_case(FAMILIES, NO_PORTS, NO_PORTS_IPV4, NO_PORTS_IPV6)
def test_with_hash_source_an_error_needs_no_ports(balancer, service, case):
    flow = service.having(hash="source").flow()
    balancer.serve(flow.service)
    balancer.assert_forwards_error(flow, case(flow))


NOT_OURS = {
    "an error for another address": lambda flow: elsewhere(flow).error(),
    "an error about another address": lambda flow: flow.error(elsewhere(flow).answer()),
    "an error about another port": lambda flow: flow.but(dport=81).error(),
    "an error about UDP": lambda flow: flow.service.udp().flow(dport=80).error(),
    "an error about a packet to the VIP": lambda flow: flow.error(flow.packet()),
    "an error about an echo reply": lambda flow: flow.error(flow.ping(reply=True)),
    "a ping for another address": lambda flow: elsewhere(flow).ping(),
    "a ping from a group": lambda flow: flow.but(
        client={4: "224.0.0.1", 6: "ff02::1"}[flow.family]).ping(),
    "an echo reply": lambda flow: flow.ip() / flow.ping(reply=True).payload,
}
NOT_OURS_IPV4 = {
    "a redirect": saying(ICMP(type=5)),
    "a source quench (RFC 6633)": saying(ICMP(type=4)),
    "ICMPv6 in IPv4": lambda flow: flow.ip(proto=58) / bytes([128] + [0] * 7),
}
NOT_OURS_IPV6 = {
    "a redirect": saying(ICMPv6Unknown(type=137, msgbody=bytes(4))),
    "ICMP in IPv6": lambda flow: flow.ip(nh=1) / bytes(ICMP()),
}


@each_case(FAMILIES, NOT_OURS, NOT_OURS_IPV4, NOT_OURS_IPV6)
def test_other_icmp_passes(balancer, service, case):
    balancer.serve(service)
    balancer.assert_passes(framed(case(service.flow()), service.family))


def assert_answers(balancer, request, reply, tags=(), padding=b""):
    balancer.check(framed(request, request.version, tags) + padding, XDP_TX,
                   returned(reply, tags) + padding, {"pings_answered": 1})


@each_case(FAMILIES, {"no data": b"", "an odd size": b"hello", "1,400 bytes": bytes(filler(1400)),
                      "several buffers": bytes(filler(8900))})
def test_a_vip_answers_ping(balancer, service, case):
    balancer.serve(service)
    flow = service.flow()
    hops = {"ttl" if service.family == 4 else "hlim": 3}
    request, reply = flow.ping(case, tos=0xB8, **hops), flow.ping(case, reply=True)
    assert_answers(balancer, request, reply)
    assert_answers(balancer, request, reply, TAGS["QinQ"], b"\xaa" * 9)
    assert_answers(balancer, with_options(request), reply, TAGS["802.1Q"])


@each(FAMILIES)
def test_the_replys_checksum_holds_around_both_zeros(balancer, service):
    """RFC 1624: an update goes wrong where the old or the new sum is 0 or 0xffff."""
    balancer.serve(service)
    flow = service.flow()
    for is_reply in False, True:
        checksum = int.from_bytes(bytes(flow.ping(b"", is_reply, id=0, seq=0))[-6:-4], "big")
        for id, seq in (0, 0), (checksum - 1, 0), (0, checksum), (checksum, 1), (1, checksum - 1):
            assert_answers(balancer, flow.ping(b"", id=id, seq=seq),
                           flow.ping(b"", True, id=id, seq=seq))


def test_a_damaged_ping_gets_a_reply_that_is_as_damaged(balancer):
    flow = Service().flow()
    balancer.serve(flow.service)
    assert_answers(balancer, IP(bytes(flow.ping())[:-1] + b"X"),
                   IP(bytes(flow.ping(reply=True))[:-1] + b"X"))


@each(FAMILIES)
def test_the_host_answers_ping_if_it_has_the_vip_and_errors_are_still_forwarded(balancer, service):
    balancer.serve(service)
    flow = service.flow()
    with balancer.owning(service):
        balancer.assert_passes(framed(flow.ping(), service.family))
        balancer.assert_forwards_error(flow)


@pytest.mark.parametrize("order", [1, -1], ids=["in order", "in reverse"])
@each(FAMILIES)
def test_a_fragmented_ping_passes(balancer, service, order):
    balancer.serve(service)
    flow = service.flow()
    for piece in flow.pieces(flow.ping(bytes(150)))[::order]:
        balancer.assert_passes(framed(piece, service.family))
