"""A million damaged frames through the backend program, judged by a decoder of the test's own."""
import errno
import ipaddress
from collections import Counter
from itertools import islice

from scapy.layers.inet import ICMP, TCP
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment

from backend_rig import (ALSO_SELF, HOPS, MODES, PAIRINGS, PEERS, SELF, backend_rig, hop_list, ip,
                         segment, tunnel)
from bpf import TC_ACT_REDIRECT, TC_ACT_SHOT, TC_ACT_UNSPEC
from lab import BALANCER, CLIENT, VIP
from mutate import mutations

FRAMES = 1_000_000
ETHERTYPES = {4: b"\x08\x00", 6: b"\x86\xdd"}
BY_ETHERTYPE = {value: version for version, value in ETHERTYPES.items()}
BY_PROTOCOL = {4: 4, 41: 6}


def packed(*texts):
    return {ipaddress.ip_address(text).packed for text in texts}


VIPS, BALANCERS = packed(*VIP.values()), packed(*BALANCER.values())
BACKENDS = packed(*(host for prefix in HOPS.values() for host in ipaddress.ip_network(prefix)))
OTHERS = BACKENDS - packed(*ALSO_SELF.values(), *SELF.values())


def seeds():
    for outer, inner in PAIRINGS:
        header = ip(inner, CLIENT[inner], VIP[inner])
        quote = ip(inner, VIP[inner], CLIENT[inner]) / TCP()
        rare = ([header / ICMP(type=3) / quote] if inner == 4 else
                [header / ICMPv6PacketTooBig() / quote,
                 header / IPv6ExtHdrDestOpt() / IPv6ExtHdrFragment(m=1, id=1) / TCP(flags="A")])
        yield segment(inner)
        for mode in MODES:
            yield tunnel(mode, outer, segment(inner, "S", tos=2), tos=1)
        for packet in segment(inner), *rare:
            yield tunnel("gue", outer, packet, private=hop_list(PEERS[outer]))
            yield tunnel("gue", outer, packet, PEERS[outer][0], private=hop_list(PEERS[outer], 1))


def addresses(frame, at, version):
    if version == 4:
        return frame[at + 12:at + 16], frame[at + 16:at + 20]
    return frame[at + 8:at + 24], frame[at + 24:at + 40]


def inner_packet(frame):
    """The offset and version of the packet for a VIP in a tunnel from a known sender, or None."""
    outer = BY_ETHERTYPE.get(frame[12:14])
    if not outer or len(frame) < 54:
        return None
    at, protocol = (34, frame[23]) if outer == 4 else (54, frame[20])
    sender, head = addresses(frame, 14, outer)[0], frame[at:at + 12]
    if protocol == 17 and len(head) == 12 and head[2:4] == (6080).to_bytes(2, "big"):
        at, version = at + 12 + 4 * head[8], BY_PROTOCOL.get(head[9])
    elif protocol == 47:
        at, version = at + 4, BY_ETHERTYPE.get(head[2:4])
    else:
        version = BY_PROTOCOL.get(protocol)
    known = sender in BALANCERS or (protocol == 17 and sender in BACKENDS)
    return (at, version) if known and version and addresses(frame, at, version)[1] in VIPS else None


def without_ecn(packet, version):
    if version == 4:
        return packet[:1], packet[1] & ~3, packet[2:10], packet[12:]
    return packet[:1], packet[1] & ~0x30, packet[2:]


def judge(frame, verdict, out):
    if verdict == TC_ACT_UNSPEC and out == frame:
        return "untouched"
    at, version = inner_packet(frame)
    if verdict == TC_ACT_SHOT:
        return "dropped"
    if verdict == TC_ACT_REDIRECT:
        outer = BY_ETHERTYPE[frame[12:14]]
        source, destination = addresses(out, 14, outer)
        assert source == addresses(frame, 14, outer)[1] and destination in OTHERS
        assert out[at:] == frame[at:]
        following = 48 if outer == 4 else 68
        assert frame[following] < out[following] <= 6
        return "passed_on"
    assert verdict == TC_ACT_UNSPEC and out[:14] == frame[:12] + ETHERTYPES[version]
    assert without_ecn(out[14:], version) == without_ecn(frame[at:], version)
    return "decapsulated"


def outcomes(rig):
    for frame in mutations(map(rig.frame, seeds()), FRAMES * 2, seed=5):
        try:
            yield judge(frame, *rig.program.tc(frame, rig.ifindex))
        except OSError as error:
            # Newer kernels refuse to test a frame that ends inside its first IP header.
            assert error.errno == errno.EINVAL and len(frame) < 54
        except (AssertionError, TypeError) as error:
            raise AssertionError(frame.hex()) from error


def test_a_million_damaged_frames():
    with backend_rig() as rig:
        with rig.host.entered():
            seen = Counter(islice(outcomes(rig), FRAMES))
        status = rig.status()
    print(dict(seen))
    assert seen.total() == FRAMES and len(seen) == 4 and min(seen.values()) > FRAMES / 20
    assert seen["dropped"] == sum(status["drops"].values())
    assert all(seen[name] == status["packets"][name] for name in ("decapsulated", "passed_on"))
    assert status["drops"]["rewrite_failed"] == 0
