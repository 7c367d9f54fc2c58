"""A million damaged frames through the balancer, judged by a decoder of the test's own."""
import functools
import ipaddress
import os
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from scapy.layers.inet import IPOption_Router_Alert
from scapy.layers.inet6 import IPv6ExtHdrDestOpt, IPv6ExtHdrHopByHop

from balancer_frames import (HEADER, ON_LINK, SEED, SELF, SELF_MAC, TAGS, Service, family_of,
                             framed, mac_of, stack)
from balancer_model import hash_bytes, slot_of
from balancer_rig import balancer_rig
from bpf import XDP_ABORTED, XDP_DROP, XDP_PASS, XDP_TX, Program
from mutate import mutations

FRAMES, BATCHES = 1_000_000, 8
SERVICES = [
    Service(4, "ipip", name="a"), Service(4, "gue", ON_LINK.hosts(6)).udp().but(name="b"),
    Service(4, "l2", name="c", port=81), Service(6, "gre", name="d"),
    Service(6, "ipip", ON_LINK.hosts(6)).udp().but(name="e"), Service(6, "gue", name="f", port=81)]
FAMILY = {b"\x08\x00": 4, b"\x86\xdd": 6}
TAG_TYPES = b"\x81\x00", b"\x88\xa8"
EXTENSIONS = {0, 43, 44, 51, 60, 135, 139, 140, 253, 254}
TCP, UDP, ICMP = 6, 17, {4: 1, 6: 58}


def packed(address):
    return ipaddress.ip_address(address).packed


def mac(text):
    return bytes.fromhex(text.replace(":", ""))


VIPS = {packed(service.vip) for service in SERVICES}
BY_PORT = {(packed(service.vip), TCP if service.protocol == "tcp" else UDP,
            service.port.to_bytes(2, "big")): service for service in SERVICES}
BY_MAC = {mac(mac_of(backend)): backend for service in SERVICES for backend in service.backends}
ENDS = {backend: packed(SELF[family_of(backend)]) + packed(backend) for backend in BY_MAC.values()}
OVERHEAD = {service.name: service.overhead for service in SERVICES}
OWN_MAC = mac(SELF_MAC)


def seeds():
    for number, service in enumerate(SERVICES):
        flow = service.flow(number)
        header = (flow.ip(options=[IPOption_Router_Alert()]) if flow.family == 4 else
                  stack(flow.ip(), IPv6ExtHdrHopByHop(), IPv6ExtHdrDestOpt()))
        for packet in (flow.packet(), flow.packet("S"), header / flow.l4(), flow.ping(),
                       flow.error(), *flow.pieces(size=24)[:2], flow.packet(size=1500)):
            yield framed(packet, flow.family)
        for tags in TAGS["802.1Q"], TAGS["QinQ"]:
            yield framed(flow.packet(), flow.family, tags)


def word(data, at):
    return data[at] << 8 | data[at + 1]


def sums_to_zero(data):
    """2^16 is 1 modulo 0xffff, so the ones' complement sum is the remainder of the whole."""
    return int.from_bytes(data, "little") % 0xFFFF == 0


def locate(frame):
    """The family and offset of an IP header that is for a VIP, or None."""
    at = 14
    while frame[at - 2:at] in TAG_TYPES and at < 22:
        at += 4
    family = FAMILY.get(frame[at - 2:at])
    if family and (frame[at + 16:at + 20] if family == 4 else frame[at + 24:at + 40]) in VIPS:
        return family, at
    return None


def length(family, packet):
    return word(packet, 2) if family == 4 else word(packet, 4) + 40


def addresses(family, packet):
    return (packet[12:16], packet[16:20]) if family == 4 else (packet[8:24], packet[24:40])


def payload(family, packet):
    """The protocol and what follows the IP headers; None unless they are sound and unfragmented."""
    end = length(family, packet)
    if family == 4:
        protocol, at = packet[9], (packet[0] & 15) * 4
        if at < 20 or word(packet, 6) & 0x3FFF:
            return None
    else:
        protocol, at, headers = packet[6], 40, 0
        while protocol in EXTENSIONS:
            headers += 1
            if protocol == 44 or headers > 8 or at + 8 > len(packet):
                return None
            protocol, at = packet[at], at + (
                (packet[at + 1] + 2) * 4 if protocol == 51 else (packet[at + 1] + 1) * 8)
    sound = packet[0] >> 4 == family and at <= end <= len(packet)
    return (protocol, packet[at:end]) if sound else None


@functools.lru_cache(maxsize=None)
def owner(name, client, ports):
    service = next(service for service in SERVICES if service.name == name)
    return service.table[slot_of(hash_bytes(SEED.encode(), client, ports), service.size)]


def fate(family, packet):
    """For a whole TCP or UDP packet: "pass", "drop", "too big" or its backend. Else None."""
    protocol, data = payload(family, packet) or (None, b"")
    if protocol not in (TCP, UDP) or len(data) < 4:
        return "pass" if protocol not in (None, TCP, UDP, ICMP[family]) else None
    client, vip = addresses(family, packet)
    service = BY_PORT.get((vip, protocol, data[2:4]))
    if not service:
        return "pass"
    least = 20 if protocol == TCP else 8
    if len(data) < least or not least <= (
            data[12] >> 4 << 2 if protocol == TCP else word(data, 4)) <= len(data):
        return "drop"
    if length(family, packet) > 1500 - OVERHEAD[service.name]:
        return "too big"
    return owner(service.name, client, data[:4])


def check_forwarded(family, packet, out, backend):
    """The packet is intact, padding and all, under headers that add up."""
    size = length(family, packet)
    assert out[6:12] == OWN_MAC and out.endswith(packet) and size <= len(packet)
    head, outer = out[14:len(out) - len(packet)], FAMILY[out[12:14]]
    assert len(head) + size <= 1500
    if not head:
        assert outer == family
        return
    protocol, rest = head[9 if outer == 4 else 6], head[HEADER[outer]:]
    inner = 4 if family == 4 else 41
    assert head[0] >> 4 == outer and length(outer, head) == len(head) + size
    assert b"".join(addresses(outer, head)) == ENDS[backend]
    assert outer == 6 or sums_to_zero(head[:20])
    if protocol == UDP:
        assert (word(rest, 2), word(rest, 4), rest[6:]) == (6080, 12 + size,
                                                            bytes([0, 0, 0, inner, 0, 0]))
    elif protocol == 47:
        assert rest[:2] == bytes(2) and FAMILY[rest[2:]] == family
    else:
        assert (protocol, rest) == (inner, b"")


def check_reply(family, frame, at, out):
    """Returns the event that the reply counts as."""
    packet, reply = frame[at:], out[at:]
    assert out[:at] == frame[6:12] + frame[:6] + frame[12:at]
    assert addresses(family, reply) == addresses(family, packet)[::-1]
    assert family == 6 or sums_to_zero(reply[:20])
    protocol, message = payload(family, reply)
    assert protocol == ICMP[family]
    if message[0] == (0 if family == 4 else 129):
        assert packet[:length(family, packet)].endswith(message[4:])
        return "pings_answered"
    pseudo = b"" if family == 4 else reply[8:40] + reply[4:6] + bytes([0, 58])
    assert message[:2] == (b"\3\4" if family == 4 else b"\2\0") and sums_to_zero(pseudo + message)
    assert message[8:] == packet[:548 if family == 4 else 1232]
    return "too_big_sent"


def judge(frame, verdict, out, seen):
    found = locate(frame)
    if not found:
        assert verdict == XDP_PASS and out == frame
        seen["not for a VIP"] += 1
        return
    family, at = found
    packet = frame[at:]
    expected = fate(family, packet)
    if verdict != XDP_TX:
        assert out == frame and verdict in (XDP_PASS, XDP_DROP)
        assert expected in ((None, "pass") if verdict == XDP_PASS else (None, "drop", "too big"))
        seen["passed" if verdict == XDP_PASS else "dropped"] += 1
    elif backend := BY_MAC.get(out[:6]):
        assert expected in (None, backend)
        check_forwarded(family, packet, out, backend)
        seen[backend, "packets"] += 1
        seen[backend, "bytes"] += length(family, packet)
    else:
        assert expected in (None, "too big")
        seen[check_reply(family, frame, at, out)] += 1


def run_batch(prog_id, frames, seed):
    seen = Counter()
    with Program(prog_id) as program:
        for frame in mutations(frames, FRAMES // BATCHES, seed, span=110):
            try:
                judge(frame, *program.run(frame), seen)
            except Exception as error:
                raise AssertionError(f"seed {seed}, frame {frame.hex()}") from error
    return seen


def test_a_million_damaged_frames(balancer):
    balancer.serve(*SERVICES)
    before = balancer.counters()
    batch = functools.partial(run_batch, balancer.prog_id, list(seeds()))
    with ProcessPoolExecutor(min(BATCHES, len(os.sched_getaffinity(0)))) as pool:
        seen = sum(pool.map(batch, range(BATCHES)), Counter())

    counted = Counter()
    for name, value in balancer.counters().items():
        counted[name[1:] if isinstance(name, tuple) else name] += value - before[name]
    drops = +Counter({reason: counted[reason] for reason in balancer.daemon.status()["drops"]})
    print(seen, drops)
    assert sum(drops.values()) == seen["dropped"] + seen["too_big_sent"]
    for name in "pings_answered", "too_big_sent", *(
            (backend, unit) for backend in ENDS for unit in ("packets", "bytes")):
        assert counted[name] == seen[name] > 0
    assert min(seen["not for a VIP"], seen["passed"], seen["dropped"]) > FRAMES // 100
    assert set(drops) == {"malformed_ip", "malformed_l4", "too_big", "fragment_out_of_order",
                          "icmp_unmatched"}


def run_tagged(rig, frame, tag):
    """Gives the frame a VLAN tag, and takes it off again if the frame comes out with it."""
    verdict, out = rig.program.xdp(frame[:12] + tag + frame[12:])
    return verdict, out[:12] + out[12:].removeprefix(tag)


def test_the_fast_path_does_what_the_general_one_does(balancer):
    """An 802.1ad tag puts a frame on the general path, even one that is not ours.

    A second balancer has the fast path alone and aborts all else, which shows each frame's path.
    """
    fast_tags = {"untagged": b"", "802.1Q": b"\x81\x00\x00\x07"}
    general_tag = b"\x88\xa8\x00\x07"
    plain = [framed(service.flow().packet(tos=0xB9), service.family) for service in SERVICES]
    seen = Counter()
    with balancer_rig(binary="fast_only/shuntd") as fast_only:
        for rig in balancer, fast_only:
            rig.serve(*SERVICES)
        for frame in mutations(plain, 50_000, seed=6, first=14, span=60):
            assert run_tagged(fast_only, frame, general_tag)[0] == XDP_ABORTED, frame.hex()
            general = run_tagged(balancer, frame, general_tag)
            for name, tag in fast_tags.items():
                assert run_tagged(balancer, frame, tag) == general, (name, frame.hex())
                fast = run_tagged(fast_only, frame, tag)
                assert fast == general or fast[0] == XDP_ABORTED, (name, frame.hex())
                seen[name, fast[0], general[0]] += 1
    print(seen)
    for name in fast_tags:
        assert min(seen[name, XDP_TX, XDP_TX], seen[name, XDP_PASS, XDP_PASS],
                   seen[name, XDP_ABORTED, XDP_DROP]) > 1000
