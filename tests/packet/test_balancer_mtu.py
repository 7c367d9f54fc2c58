"""Packets that do not fit, and the "too big" that answers them (RFC 1191, 1812, 4443)."""
import os
import time

import pytest
from scapy.layers.inet import IPOption_Router_Alert
from scapy.layers.inet6 import IPv6ExtHdrDestOpt

from balancer_frames import (FAMILIES, GATEWAY, NARROW, NARROW_MTU, SHAPES, TAGS, TUNNELS, Service,
                             each, filler, framed, stack)
from balancer_rig import balancer_rig
from bpf import XDP_DROP, XDP_TX
from lab import wait_for

PER_SECOND = 1000


@each(SHAPES)
def test_one_byte_too_many(balancer, service):
    balancer.serve(service, service.udp())
    fits = 1500 - service.overhead
    for flow in service.flow(), service.udp().flow():
        packet = flow.packet(size=fits + 1, tos=0xB9)
        if flow.family == 4:
            packet.flags, packet.id = "DF", 0x4321
        balancer.assert_too_big(flow, packet, fits)


@each(SHAPES)
def test_the_reply_leaves_with_the_tags_that_came(balancer, service):
    balancer.serve(service, service.udp())
    flow = service.flow()
    for tags in TAGS["802.1Q"], TAGS["QinQ"]:
        balancer.assert_too_big(flow, flow.packet(size=1501), 1500 - service.overhead, tags)


@each(SHAPES)
def test_a_frame_of_several_buffers_shrinks_to_the_reply(balancer, service):
    balancer.serve(service, service.udp())
    flow = service.flow()
    balancer.assert_too_big(flow, flow.packet(size=9000), 1500 - service.overhead)


@each(TUNNELS)
def test_the_routes_mtu_counts(balancer, service):
    flow, fits = service.at(NARROW).flow(), NARROW_MTU - service.overhead
    balancer.serve(flow.service)
    balancer.assert_forwards(flow, flow.packet(size=fits))
    balancer.assert_too_big(flow, flow.packet(size=fits + 1), fits)


def test_ipv4_without_df_is_answered_too(balancer):
    flow = Service().flow()
    balancer.serve(flow.service)
    balancer.assert_too_big(flow, flow.ip(flags=0) / flow.l4() / filler(1460), 1480)


@each(FAMILIES)
def test_options_and_extension_headers_are_quoted(balancer, service):
    flow = service.flow()
    balancer.serve(service)
    header = (flow.ip(options=[IPOption_Router_Alert()]) if flow.family == 4
              else flow.ip() / IPv6ExtHdrDestOpt())
    balancer.assert_too_big(flow, stack(header, flow.l4(), filler(1450)), 1480)


@each(FAMILIES)
def test_a_short_packet_is_quoted_whole_without_its_padding(balancer, service):
    """The sizes are odd and even, around a multiple of the 64 bytes that are summed at a time."""
    flow = service.at(NARROW).flow()
    route = f"route replace {NARROW.prefix(4)} via {GATEWAY[4]} mtu"
    balancer.serve(flow.service)
    with balancer.altered(f"{route} 340", f"{route} {NARROW_MTU}", flow.packet(size=321)):
        for size in 321, 322, 383, 384, 385, 547, 548, 549, 1231, 1232, 1233:
            balancer.assert_too_big(flow, flow.packet(size=size), 320, padding=b"\xaa" * 7)


@pytest.mark.parametrize("client", ["0.0.0.0", "127.0.0.1", "224.0.0.1", "255.255.255.255",
                                    "::", "::1", "ff02::1"])
def test_no_reply_to_what_is_not_one_other_host(balancer, client):
    flow = Service(6 if ":" in client else 4).flow().but(client=client)
    balancer.serve(flow.service)
    balancer.assert_drops(framed(flow.packet(size=1500), flow.family), "too_big")


@each(FAMILIES)
def test_no_reply_from_a_group_mac(balancer, service):
    balancer.serve(service)
    flow = service.flow()
    for mac in "ff:ff:ff:ff:ff:ff", "33:33:00:00:00:01":
        balancer.assert_drops(framed(flow.packet(size=1500), flow.family, destination=mac),
                              "too_big")
        balancer.assert_passes(framed(flow.ping(), flow.family, destination=mac))


@each(FAMILIES)
def test_no_reply_about_an_error(balancer, service):
    balancer.serve(service)
    error = service.flow().error(bytes(service.flow().answer()).ljust(1460, b"x"))
    balancer.assert_drops(framed(error, service.family), "too_big")


def test_a_cpu_sends_1000_replies_a_second(balancer):
    """The program's seconds are CLOCK_MONOTONIC's, so a burst that spans two is tried again."""
    frames = [framed(service.flow().packet(size=1500), service.family) for service in FAMILIES]
    balancer.serve(*(service.but(name=str(service)) for service in FAMILIES))

    def burst_in_a_new_second():
        last = int(time.monotonic())
        wait_for(lambda: int(time.monotonic()) > last, "the next second")
        with balancer.counting({}) as counted, balancer.host.entered():
            second = int(time.monotonic())
            verdicts = [balancer.program.xdp(frames[n % 2])[0] for n in range(PER_SECOND + 50)]
            whole = int(time.monotonic()) == second
            counted.update(too_big=len(verdicts), too_big_sent=verdicts.count(XDP_TX),
                           too_big_suppressed=verdicts.count(XDP_DROP))
        return whole and verdicts

    cpus = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cpus)])
    try:
        assert wait_for(burst_in_a_new_second) == [XDP_TX] * PER_SECOND + [XDP_DROP] * 50
        wait_for(lambda: balancer.run(frames[0])[0] == XDP_TX, "replies to resume")
    finally:
        os.sched_setaffinity(0, cpus)


@pytest.fixture(scope="module")
def jumbo():
    with balancer_rig(mtu=9000) as rig:
        yield rig


@each(SHAPES)
def test_jumbo_frames(jumbo, service):
    """From about 3,500 bytes, a frame has more than one buffer."""
    jumbo.serve(service, service.udp())
    fits = 9000 - service.overhead
    for flow in service.flow(), service.udp().flow():
        for size, tags in (3000, ()), (4096, TAGS["QinQ"]), (fits, ()):
            jumbo.assert_forwards(flow, flow.packet(size=size), tags=tags)
        jumbo.assert_too_big(flow, flow.packet(size=fits + 1), fits)
        jumbo.assert_drops(framed(flow.packet(size=fits), flow.family)[:-1], "malformed_ip")
