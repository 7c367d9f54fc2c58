"""Malformed packets for a VIP are dropped by name, and every reason can be seen."""
import re
from contextlib import nullcontext

import pytest
from scapy.layers.inet import IPOption_Router_Alert
from scapy.layers.inet6 import IPv6ExtHdrDestOpt, IPv6ExtHdrHopByHop, Jumbo
from scapy.packet import Raw

from balancer_frames import (FAMILIES, HEADER, ROUTED, TAGS, Service, each, each_case, filler,
                             framed, stack)
from paths import ROOT


def claiming(flow, size):
    """An IP header that says that `size` bytes follow it."""
    return flow.ip(len=20 + size) if flow.family == 4 else flow.ip(plen=size)


def udp(flow):
    return flow.service.udp().flow()


def nine_headers(flow):
    return stack(flow.ip(), *[IPv6ExtHdrDestOpt()] * 9, flow.l4())


BAD_IP = {
    "one byte missing": lambda flow: bytes(flow.packet())[:-1],
    "only the header left": lambda flow: bytes(flow.packet())[:HEADER[flow.family]],
    "the greatest length": lambda flow: claiming(flow, 65515) / flow.l4(),
    "version 5": lambda flow: flow.packet(version=5),
    "the other family's version": lambda flow: flow.packet(version=10 - flow.family),
    "a ping with a byte missing": lambda flow: bytes(flow.ping())[:-1],
    "a piece with a byte missing": lambda flow: bytes(flow.pieces()[1])[:-1],
}
BAD_IPV4 = {
    "header length 4": lambda flow: flow.packet(ihl=4),
    "header length 0": lambda flow: flow.packet(ihl=0),
    "a header longer than the packet": lambda flow: flow.packet(ihl=15),
    "total length 19": lambda flow: flow.packet(len=19),
    "total length 0": lambda flow: flow.packet(len=0),
    "a length that ends in the options": lambda flow: flow.packet(
        len=22, options=[IPOption_Router_Alert()]),
}
BAD_IPV6 = {
    "a header longer than the packet": lambda flow: (
        flow.ip() / IPv6ExtHdrDestOpt(len=255) / flow.l4()),
    "a header in the padding": lambda flow: claiming(flow, 7) / IPv6ExtHdrDestOpt() / flow.l4(),
    "half a fragment header": lambda flow: flow.ip(nh=44) / Raw(bytes([6, 0, 0, 0])),
    "a jumbogram": lambda flow: (
        claiming(flow, 0) / IPv6ExtHdrHopByHop(options=[Jumbo(jumboplen=70000)]) / flow.l4()),
}
BAD_L4 = {
    **{f"{size} bytes of TCP, the rest padding": lambda flow, size=size: (
        claiming(flow, size) / flow.l4()) for size in (0, 3, 4, 19)},
    "19 bytes of TCP": lambda flow: bytes(claiming(flow, 19) / flow.l4())[:-1],
    "data offset 4": lambda flow: flow.ip() / flow.l4(dataofs=4),
    "data offset past the end": lambda flow: flow.ip() / flow.l4(dataofs=6) / filler(3),
    "7 bytes of UDP": lambda flow: claiming(flow, 7) / udp(flow).l4(),
    "UDP length 7": lambda flow: flow.ip() / udp(flow).l4(len=7),
    "UDP length 0": lambda flow: flow.ip() / udp(flow).l4(len=0),
    "UDP length past the end": lambda flow: flow.ip() / udp(flow).l4(len=14) / filler(5),
    "7 bytes of ICMP": lambda flow: claiming(flow, 7) / flow.ping().payload,
}


def assert_dropped_on_both_paths(balancer, service, packet, reason):
    balancer.serve(service, service.udp())
    for tags in (), TAGS["802.1Q"]:
        balancer.assert_drops(framed(packet, service.family, tags), reason)


@each_case(FAMILIES, BAD_IP, BAD_IPV4, BAD_IPV6)
def test_malformed_ip(balancer, service, case):
    assert_dropped_on_both_paths(balancer, service, case(service.flow()), "malformed_ip")


@each_case(FAMILIES, BAD_L4)
def test_malformed_l4(balancer, service, case):
    assert_dropped_on_both_paths(balancer, service, case(service.flow()), "malformed_l4")


@each(FAMILIES)
def test_a_stub_of_a_protocol_that_the_vip_does_not_serve_passes(balancer, service):
    balancer.serve(service)
    balancer.assert_passes(framed(claiming(service.flow(), 3) / udp(service.flow()).l4(),
                                  service.family))


@each(FAMILIES)
def test_no_backend_is_left(balancer, service):
    flow = service.flow()
    for empty in service.but(backends=()), service.only(None):
        balancer.serve(empty)
        for packet in flow.packet("S"), flow.packet(), flow.error(), *flow.pieces():
            balancer.assert_drops(framed(packet, service.family), "no_backend")


WEB = Service(6)
CAUSES = {
    "no_backend": (WEB.but(backends=()), lambda flow: flow.packet()),
    "no_next_hop": (WEB.at(ROUTED), lambda flow: flow.packet()),
    "malformed_ip": (WEB, BAD_IP["one byte missing"]),
    "malformed_l4": (WEB, BAD_L4["data offset 4"]),
    "too_many_headers": (WEB, nine_headers),
    "too_big": (WEB, lambda flow: flow.packet(size=1500)),
    "fragment_out_of_order": (WEB, lambda flow: flow.pieces()[1]),
    "icmp_unmatched": (WEB, lambda flow: flow.error(b"")),
}
# A veth and BPF_PROG_TEST_RUN both leave more room than the longest headers take.
CANNOT_BE_CAUSED = {"no_headroom"}


def test_the_reasons_are_those_of_the_docs_and_of_these_tests(balancer):
    section = (ROOT / "docs/packets.md").read_text().split("## Drop reasons")[1].split("\n## ")[0]
    documented = set(re.findall(r"^\| `(\w+)` \| \S", section, re.MULTILINE))
    assert set(balancer.daemon.status()["drops"]) == documented == set(CAUSES) | CANNOT_BE_CAUSED


@pytest.mark.parametrize("reason", CAUSES)
def test_a_drop_is_seen_in_status_metrics_and_trace(balancer, reason):
    service, build = CAUSES[reason]
    frame = framed(build(service.flow()), 6)
    balancer.serve(service)
    fault = balancer.cut_off(service) if reason == "no_next_hop" else nullcontext()
    with fault, balancer.tracing("drops=1") as decision:
        before = balancer.daemon.status()["drops"]
        balancer.run(framed(service.flow().ping(), 6))
        balancer.run(frame)
        seen = decision()
        assert (seen["drop"], seen["why"], seen["length"], seen["frame"]) == (
            reason, None, len(frame), frame[:128].hex())

        after = {**before, reason: before[reason] + 1}
        assert balancer.daemon.json("status")["drops"] == after
        assert reason in balancer.daemon.cli("status").stdout
        samples = re.findall(r'^shunt_drops_total\{reason="(\w+)"\} (\d+)$',
                             balancer.daemon.api("GET", "/metrics"), re.MULTILINE)
        assert {name: int(count) for name, count in samples} == after
