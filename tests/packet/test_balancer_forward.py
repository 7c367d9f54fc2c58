"""Sound packets of every shape reach their backend, and what is not ours passes."""
import pytest
from scapy.layers.inet import (IP, TCP, IPOption_NOP, IPOption_Router_Alert, IPOption_RR,
                               IPOption_Timestamp)
from scapy.layers.inet6 import (HBHOptUnknown, ICMPv6ND_NS, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment,
                                IPv6ExtHdrHopByHop, IPv6ExtHdrRouting, IPv6ExtHdrSegmentRouting)
from scapy.layers.l2 import ARP, GRE, Ether
from scapy.packet import Raw

from balancer_frames import (ELSEWHERE, FAMILIES, HEADER, SELF, SHAPES, TAGS, TUNNELS, Service,
                             each, each_case, filler, framed, stack)


def after(*extensions):
    return lambda flow: stack(flow.ip(), *extensions, flow.l4(), filler(5))


def after_bytes(protocol, length, size):
    """An extension header that scapy does not know, with this length field and real size."""
    def build(flow):
        following = 6 if flow.service.protocol == "tcp" else 17
        return (flow.ip(nh=protocol) / Raw(bytes([following, length]).ljust(size, b"\xee"))
                / flow.l4(chksum=0x1234))
    return build


def with_options(*options):
    return lambda flow: flow.packet(options=list(options))


SOUND = {
    "a first packet": lambda flow: flow.packet("S"),
    "no data": lambda flow: flow.ip() / flow.l4(),
    "the most that fits": lambda flow: flow.packet(size=1500 - flow.service.overhead),
    "a wrong checksum": lambda flow: flow.ip() / flow.l4(chksum=0xBAD),
    "no checksum": lambda flow: flow.ip() / flow.l4(chksum=0),
}
SOUND_IPV4 = {
    "DF and an id": lambda flow: flow.ip(flags="DF", id=0xFEDC) / flow.l4(),
    "the reserved flag": lambda flow: flow.ip(flags="evil", id=0xFFFF) / flow.l4(),
    "TTL 1": lambda flow: flow.packet(ttl=1),
    "a wrong header checksum": lambda flow: flow.packet(chksum=0xBAD),
    "router alert": with_options(IPOption_Router_Alert()),
    "two options": with_options(IPOption_NOP(), IPOption_Timestamp(flg=0)),
    "40 bytes of options": with_options(IPOption_RR(routers=["192.0.2.1"] * 9)),
}
SOUND_IPV6 = {
    "a flow label": lambda flow: flow.packet(fl=0xFFFFF),
    "hop limit 1": lambda flow: flow.packet(hlim=1),
    "hop-by-hop options": after(IPv6ExtHdrHopByHop()),
    "long destination options": after(IPv6ExtHdrDestOpt(
        options=[HBHOptUnknown(otype=30, optdata=b"x" * 250)] * 4)),
    "a routing header": after(IPv6ExtHdrRouting(type=2, addresses=[ELSEWHERE[6]], segleft=0)),
    "segment routing": after(IPv6ExtHdrSegmentRouting(addresses=[ELSEWHERE[6]] * 2, segleft=0)),
    "an atomic fragment (RFC 6946)": after(IPv6ExtHdrFragment(id=7)),
    "AH, whose length is in words of 4": after_bytes(51, 4, 24),
    **{name: after_bytes(protocol, 1, 16) for name, protocol in
       {"mobility": 135, "HIP": 139, "Shim6": 140, "type 253": 253, "type 254": 254}.items()},
    "8 extension headers": after(IPv6ExtHdrHopByHop(), *[IPv6ExtHdrDestOpt()] * 7),
}


@each_case(SHAPES, SOUND, SOUND_IPV4, SOUND_IPV6)
def test_forwarded(balancer, service, case):
    balancer.serve(service, service.udp())
    for flow in service.flow(1), service.udp().flow(2):
        balancer.assert_forwards(flow, case(flow))


@each(SHAPES)
def test_tags_come_off(balancer, service):
    balancer.serve(service, service.udp())
    for number, tags in enumerate(TAGS.values()):
        flow = service.flow(number)
        balancer.assert_forwards(flow, flow.packet(size=1500 - service.overhead), tags=tags)


@each(SHAPES)
def test_padding_is_no_part_of_any_length(balancer, service):
    balancer.serve(service, service.udp())
    for flow in service.flow(), service.udp().flow():
        for tags in (), TAGS["QinQ"]:
            balancer.assert_forwards(flow, flow.ip() / flow.l4(), tags=tags, padding=b"\xaa" * 18)


@each(TUNNELS)
def test_dscp_and_every_ecn_codepoint_are_copied(balancer, service):
    balancer.serve(service, service.udp())
    flow = service.flow()
    for dscp, ecn in (0, 1), (46, 0), (10, 2), (63, 3):
        balancer.assert_forwards(flow, flow.packet(tos=dscp << 2 | ecn))


@each(FAMILIES)
def test_any_tcp_flags_and_options_are_forwarded(balancer, service):
    balancer.serve(service)
    flow = service.flow()
    for flags in "", "SA", "SEC", "FA", "R", "FSRPAUECN":
        balancer.assert_forwards(flow, flow.packet(flags))
    balancer.assert_forwards(flow, flow.ip() / flow.l4(options=[("NOP", None)] * 40))


@each(FAMILIES)
def test_bytes_after_a_udp_datagram_are_forwarded(balancer, service):
    """UDP options (RFC 9868) lie between the end of the datagram and that of the packet."""
    flow = service.udp().flow()
    balancer.serve(flow.service)
    balancer.assert_forwards(flow, flow.ip() / flow.l4(len=12) / filler(10))


def test_the_outer_checksum_holds_at_every_carry(balancer):
    """The ids bring the header's sum to each side of 0xffff."""
    flow = Service().flow()
    balancer.serve(flow.service)
    checksum = IP(balancer.run(framed(flow.packet(id=0), 4))[1][14:]).chksum
    for id in checksum - 1, checksum, checksum + 1, 0xFFFF:
        balancer.assert_forwards(flow, flow.packet(id=id))


@each([service for service in SHAPES if service.forward == "gue"])
def test_gue_port(balancer, service):
    flow = service.having(gue_port=19523).flow()
    balancer.serve(flow.service)
    balancer.assert_forwards(flow, flow.packet())


@each(SHAPES)
def test_a_trace_changes_no_frame(balancer, service):
    """It puts every packet on the general path, and its report shows that it did."""
    balancer.serve(service, service.udp())
    with balancer.tracing() as decision:
        for flow in service.flow(3), service.udp().flow(4):
            for packet in flow.packet(tos=0xB9), flow.packet(size=1500 - service.overhead):
                balancer.assert_forwards(flow, packet)
                assert decision()["slot"] == flow.slot


def protocol(number, payload):
    return lambda flow: flow.ip(**{"proto" if flow.family == 4 else "nh": number}) / payload(flow)


def to(addresses):
    return lambda flow: flow.but(service=flow.service.but(address=addresses[flow.family])).packet()


NOT_OURS = {
    "another address": to(ELSEWHERE),
    "the host's address": to(SELF),
    "another port": lambda flow: flow.but(dport=81).packet(),
    "the port's bytes swapped": lambda flow: flow.but(dport=80 << 8).packet(),
    "port 0": lambda flow: flow.but(dport=0).packet(),
    "the service's port as the source": lambda flow: flow.but(sport=80, dport=1024).packet(),
    "UDP to the TCP port": lambda flow: flow.service.udp().flow(dport=80).packet(),
    "TCP to the UDP port": lambda flow: flow.but(dport=53).packet(),
    "a backend's answer": lambda flow: flow.answer(),
    "SCTP": protocol(132, lambda flow: Raw(bytes(flow.l4(chksum=0)))),
    "ESP": protocol(50, lambda flow: Raw(b"\6\0" + bytes(6) + bytes(flow.l4(chksum=0)))),
    "a tunnel to the VIP": lambda flow: flow.ip() / GRE() / flow.packet(),
    "a header alone": protocol(59, lambda flow: Raw()),
    "too big, for another port": lambda flow: flow.but(dport=81).packet(size=3000),
    "bad TCP, for another port": lambda flow: flow.ip() / TCP(dport=81, dataofs=4),
    "cut short, for another port": lambda flow: bytes(flow.but(dport=81).packet())[:-1],
    "cut short, for another address": lambda flow: bytes(to(ELSEWHERE)(flow))[:-10],
    "cut within the address": lambda flow: bytes(flow.packet())[:HEADER[flow.family] - 1],
    "nothing": lambda flow: b"",
}
NOT_OURS_IPV4 = {
    "options that look like our ports": lambda flow: flow.but(dport=81).packet(
        options=[IPOption_Router_Alert(alert=80)]),
    "protocol 0": protocol(0, lambda flow: Raw(bytes(20))),
}
NOT_OURS_IPV6 = {
    "neighbour solicitation": lambda flow: flow.ip() / ICMPv6ND_NS(tgt=flow.service.vip),
    "no next header": lambda flow: flow.ip() / IPv6ExtHdrDestOpt(nh=59),
    "9 headers, for another address": lambda flow: after(*[IPv6ExtHdrDestOpt()] * 9)(
        flow.but(service=flow.service.but(address=ELSEWHERE[6]))),
}


@each_case(FAMILIES, NOT_OURS, NOT_OURS_IPV4, NOT_OURS_IPV6)
def test_passed(balancer, service, case):
    balancer.serve(service, service.udp())
    for tags in (), TAGS["802.1Q"]:
        balancer.assert_passes(framed(case(service.flow()), service.family, tags))


@pytest.mark.parametrize("frame", [
    pytest.param(Ether(src="02:00:00:00:00:01", dst="ff:ff:ff:ff:ff:ff") / ARP(
        hwsrc="02:00:00:00:00:01", psrc="192.0.2.1", pdst=Service().vip), id="ARP"),
    pytest.param(bytes(12) + b"\x88\x47" + bytes(Service().flow().packet()), id="MPLS"),
    pytest.param(bytes(12) + b"\x81\x00\x00", id="half a tag"),
    pytest.param(framed(Service().flow().packet(), 4, TAGS["802.1Q"] * 3), id="three tags"),
])
def test_other_frames_pass(balancer, frame):
    balancer.serve(Service())
    balancer.assert_passes(bytes(frame))


@each(FAMILIES)
def test_a_deleted_service_passes(balancer, service):
    flow = service.flow()
    balancer.start(service)
    balancer.assert_forwards(flow, flow.packet())
    balancer.daemon.api("DELETE", "/v1/services/web")
    balancer.assert_passes(framed(flow.packet(), service.family))
