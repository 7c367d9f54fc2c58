"""What the backend program takes out of tunnels, what it drops, and what it leaves alone."""
import errno
import fcntl
import socket
import struct

import pytest
from scapy.layers.inet import ICMP, TCP, UDP, IPOption_NOP, fragment
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6ExtHdrFragment, fragment6
from scapy.layers.l2 import ARP, GRE, Dot1Q
from scapy.packet import Raw

from backend_rig import (L2_VIP, MODES, PAIRINGS, PEERS, SELF, STRANGER, backend_rig, hop_list, ip,
                         segment, tunnel)
from bpf import TEST_SKB_CHECKSUM_COMPLETE
from lab import BALANCER, CLIENT, VIP

every_mode = pytest.mark.parametrize("mode", MODES)
every_pairing = pytest.mark.parametrize("outer, inner", PAIRINGS)
both_families = pytest.mark.parametrize("family", (4, 6))

NOT_ECT, ECT_1, ECT_0, CE = range(4)
# RFC 6040, figure 4. A row for each inner field, a column for each outer one; None is a drop.
ECN_COLUMNS = NOT_ECT, ECT_0, ECT_1, CE
ECN_ROWS = {NOT_ECT: (NOT_ECT, NOT_ECT, NOT_ECT, None),
            ECT_0: (ECT_0, ECT_0, ECT_1, CE),
            ECT_1: (ECT_1, ECT_1, ECT_1, CE),
            CE: (CE, CE, CE, CE)}


@pytest.fixture(scope="module")
def rig():
    with backend_rig() as made:
        yield made


def rarer_packets(family):
    header = ip(family, CLIENT[family], VIP[family])
    datagram = UDP(sport=40000, dport=53) / Raw(bytes(2000))
    quote = ip(family, VIP[family], CLIENT[family]) / TCP(sport=80, dport=40000)
    if family == 6:
        return [header / ICMPv6PacketTooBig(mtu=1280) / quote, header,
                *(piece.__class__(bytes(piece))
                  for piece in fragment6(header / IPv6ExtHdrFragment(id=7) / datagram, 1280))]
    return [header / ICMP(type=3, code=4, nexthopmtu=1280) / quote, header,
            ip(4, CLIENT[4], VIP[4], options=[IPOption_NOP()] * 40) / TCP(),
            *fragment(header / datagram, 1200)]


@every_mode
@every_pairing
def test_the_inner_packet_comes_out_whole(rig, mode, outer, inner):
    packets = [segment(inner), *rarer_packets(inner)]
    with rig.counting(decapsulated=len(packets)):
        for packet in packets:
            rig.assert_gives(tunnel(mode, outer, packet), packet)


@every_mode
@every_pairing
def test_padding_is_left_for_the_stack_to_trim(rig, mode, outer, inner):
    packet = segment(inner)
    rig.assert_gives(rig.frame(tunnel(mode, outer, packet)) + bytes(7),
                     rig.frame(packet) + bytes(7))


@every_pairing
def test_ecn_follows_rfc_6040_and_dscp_stays(rig, outer, inner):
    for arriving, row in ECN_ROWS.items():
        for outside, leaving in zip(ECN_COLUMNS, row):
            packet = tunnel("gue", outer, segment(inner, tos=0xB8 | arriving), tos=0x20 | outside)
            if leaving is None:
                rig.assert_drops(packet, "congestion")
            else:
                rig.assert_gives(packet, segment(inner, tos=0xB8 | leaving))


def test_marking_does_not_mend_a_bad_inner_checksum(rig):
    packet, marked = segment(4, tos=ECT_0), segment(4, tos=CE)
    for each in packet, marked:
        each.chksum = each.__class__(bytes(each)).chksum + 0x100
    rig.assert_gives(tunnel("ipip", 4, packet, tos=CE), marked)


@every_pairing
def test_a_checksum_from_the_nic_stays_right(rig, outer, inner):
    summed = {"flags": TEST_SKB_CHECKSUM_COMPLETE}
    try:
        rig.run(segment(4), **summed)
    except OSError as error:
        assert error.errno == errno.EINVAL
        pytest.skip("only Linux 6.11 and later can test with CHECKSUM_COMPLETE")
    for mode in MODES:
        rig.assert_gives(tunnel(mode, outer, segment(inner, tos=ECT_0), tos=CE),
                         segment(inner, tos=CE), **summed)
    peers = PEERS[outer]
    rig.assert_sends(tunnel("gue", outer, segment(inner), private=hop_list(peers)),
                     tunnel("gue", outer, segment(inner), SELF[outer], peers[0],
                            hop_list(peers, 1)), **summed)


@every_mode
@every_pairing
def test_only_its_vips_and_only_from_its_balancers(rig, mode, outer, inner):
    with rig.counting(unknown_source=2):
        rig.assert_untouched(tunnel(mode, outer, segment(inner, to=SELF)))
        rig.assert_untouched(tunnel(mode, outer, segment(inner, to=L2_VIP)))
        rig.assert_untouched(tunnel(mode, outer, segment(inner), STRANGER[outer]))
        rig.assert_untouched(tunnel(mode, outer, segment(inner), PEERS[outer][0]))


def test_an_ipv6_sender_does_not_pass_for_an_ipv4_one(rig):
    for lookalike in "::ffff:192.0.2.2", "c000:202::":
        rig.assert_untouched(tunnel("ipip", 6, segment(4), lookalike))


@both_families
def test_other_traffic_is_untouched(rig, family):
    packet, outer = segment(family), ip(family, BALANCER[family], SELF[family])
    protocol = 4 if family == 4 else 41
    others = [packet, ARP(psrc=BALANCER[4], hwsrc=rig.mac, pdst=VIP[4]),
              tunnel("gue", family, packet, port=6081),
              outer / GRE(key_present=1) / packet,
              outer / GRE(proto=0x6558) / Raw(bytes(packet)),
              *(outer / UDP(dport=6080) / Raw(bytes(gue) + bytes(packet)) for gue in (
                  [0x20, protocol, 0, 0], [0x40, protocol, 0, 0], [0, protocol, 0x80, 0],
                  [0, 45 - protocol, 0, 0], [0, 6, 0, 0])),
              Dot1Q(vlan=7) / tunnel("ipip", family, packet),
              tunnel("ipip", 4, packet, flags="MF"),
              tunnel("ipip", 4, packet, frag=100),
              b"\2\0\0\0\0\x99" + rig.frame(tunnel("ipip", family, packet))[6:]]
    with rig.counting():
        for other in others:
            rig.assert_untouched(other)


@both_families
def test_a_host_that_routes_leaves_other_backends_packets_alone(rig, family):
    setting, packet = f"net.ipv{family}.conf.all.forwarding", segment(family)
    rig.host.sysctl(setting, 1)
    try:
        rig.assert_untouched(tunnel("ipip", family, packet, destination=PEERS[family][0]))
        rig.assert_gives(tunnel("ipip", family, packet), packet)
    finally:
        rig.host.sysctl(setting, 0)


@every_mode
@every_pairing
def test_wrong_lengths_are_dropped(rig, mode, outer, inner):
    too_long = segment(inner)
    setattr(too_long, "len" if inner == 4 else "plen", 200)
    rig.assert_drops(rig.frame(tunnel(mode, outer, too_long)) + bytes(200), "malformed")
    rig.assert_drops(rig.frame(tunnel(mode, outer, segment(inner)))[:-1], "malformed")


def test_other_malformed_packets_are_dropped(rig):
    short_header, short_udp = segment(4), tunnel("gue", 6, segment(4))
    short_header.ihl = 4
    short_udp[UDP].len = 20
    bad_checksum = tunnel("ipip", 4, segment(4), chksum=1)
    for packet in bad_checksum, tunnel("gre", 4, short_header), short_udp:
        rig.assert_drops(packet, "malformed")


@every_mode
@every_pairing
def test_a_frame_with_its_headers_in_pages_reaches_the_socket(rig, mode, outer, inner):
    """A tap keeps only `hdr_len` bytes of a large frame in the skb's head, as many NICs do."""
    tunsetiff, tap_with_header = 0x400454CA, 0x2 | 0x1000 | 0x4000
    data = bytes(range(256)) * 30
    datagram = ip(inner, CLIENT[inner], VIP[inner]) / UDP(sport=40000, dport=53) / Raw(data)
    family = socket.AF_INET if inner == 4 else socket.AF_INET6
    with rig.host.entered(), open("/dev/net/tun", "r+b", buffering=0) as tap, \
            rig.host.socket(family, socket.SOCK_DGRAM) as server:
        fcntl.ioctl(tap, tunsetiff, struct.pack("16sH22x", b"tap0", tap_with_header))
        rig.host.ip(f"link set tap0 address {rig.mac} mtu 9000 up")
        rig.host.shunt_host("up", VIP[inner], "--interface", "tap0")
        server.bind((VIP[inner], 53))
        tap.write(struct.pack("2xH6x", 14) + rig.frame(tunnel(mode, outer, datagram)))
        assert server.recv(9000) == data
