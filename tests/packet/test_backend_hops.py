"""Second chance: what the backend program keeps, and how it passes the rest on."""
import socket

import pytest
from scapy.layers.inet import ICMP, TCP, UDP, IPOption_NOP, fragment
from scapy.layers.inet6 import (ICMPv6EchoRequest, ICMPv6PacketTooBig, IPv6, IPv6ExtHdrDestOpt,
                                IPv6ExtHdrFragment, IPv6ExtHdrHopByHop, fragment6)
from scapy.layers.ipsec import AH
from scapy.layers.l2 import Ether
from scapy.packet import Raw

from backend_rig import (ALSO_SELF, PAIRINGS, PEERS, SELF, STRANGER, backend_rig, hop_list, ip,
                         segment, tunnel)
from lab import CLIENT, NOWHERE, VIP, Connection, wait_for
from lab.traffic import addresses

every_pairing = pytest.mark.parametrize("outer, inner", PAIRINGS)
both_families = pytest.mark.parametrize("family", (4, 6))
ETH_P_ALL = 3


@pytest.fixture(scope="module")
def rig():
    with backend_rig() as made:
        yield made


@pytest.fixture
def listener(rig):
    with rig.host.entered(), socket.create_server(("", 80), family=socket.AF_INET6,
                                                  dualstack_ipv6=True) as made:
        made.settimeout(10)
        yield made


def offered(outer, packet):
    return tunnel("gue", outer, packet, private=hop_list(PEERS[outer]))


def assert_kept(rig, outer, packet):
    rig.assert_gives(offered(outer, packet), packet)


def assert_passed_on(rig, outer, packet):
    peers = PEERS[outer]
    rig.assert_sends(offered(outer, packet),
                     tunnel("gue", outer, packet, SELF[outer], peers[0], hop_list(peers, 1)))


def port_of(connection):
    return connection.socket.getsockname()[1]


def shapes(family, port):
    """Packets that all belong to the client's connection from that port."""
    header, tcp = ip(family, CLIENT[family], VIP[family]), TCP(sport=port, dport=80, flags="A")
    back = ip(family, VIP[family], CLIENT[family])
    ports = bytes(back / TCP(sport=80, dport=port))[:len(back) + 8]
    router = ip(family, STRANGER[family], VIP[family])
    plain = [segment(family, flags, port) for flags in ("A", "FA", "R", "SA")]
    if family == 4:
        return [*plain, ip(4, CLIENT[4], VIP[4], options=[IPOption_NOP()] * 8) / tcp,
                *(router / ICMP(type=kind) / Raw(ports) for kind in (3, 11, 12)),
                *fragment(ip(4, CLIENT[4], VIP[4], id=port) / tcp / Raw(bytes(2000)), 800)]
    pieces = fragment6(header / IPv6ExtHdrFragment(id=port) / tcp / Raw(bytes(2000)), 900)
    return [*plain, header / IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt() / tcp,
            header / AH(nh=6, payloadlen=4, icv=bytes(12)) / Raw(bytes(header / tcp)[40:]),
            router / ICMPv6PacketTooBig() / Raw(ports),
            router / ICMPv6PacketTooBig() / back / IPv6ExtHdrDestOpt() / TCP(sport=80, dport=port),
            *(IPv6(bytes(piece)) for piece in pieces)]


@every_pairing
def test_a_connection_is_kept_by_its_host_and_passed_on_by_others(rig, listener, outer, inner):
    with Connection(rig.lab.client, VIP[inner], 80) as connection, listener.accept()[0]:
        for packet in shapes(inner, port_of(connection)):
            assert_kept(rig, outer, packet)
        unknown = shapes(inner, 999)
        with rig.counting(passed_on=len(unknown)):
            for packet in unknown:
                assert_passed_on(rig, outer, packet)


@every_pairing
def test_with_no_listener_a_syn_is_kept_and_the_rest_passed_on(rig, outer, inner):
    assert_kept(rig, outer, segment(inner, "S", 999))
    assert_kept(rig, outer, segment(inner, "SEC", 999))
    assert_passed_on(rig, outer, segment(inner, "A", 999))


@both_families
def test_what_names_no_connection_is_kept(rig, family):
    header = ip(family, CLIENT[family], VIP[family])
    ping, error = (ICMP(), ICMP(type=3)) if family == 4 else (ICMPv6EchoRequest(),
                                                              ICMPv6PacketTooBig())
    back = ip(family, VIP[family], CLIENT[family])
    for packet in (header / UDP(), header / ping, header / error / back / UDP(),
                   header / error / Raw(bytes(back / TCP())[:len(back)])):
        assert_kept(rig, 4, packet)


def answer_to_syn(rig, family, port):
    """Sends a SYN whose answer no client sees, and returns the ACK that would follow."""
    header = ip(family, addresses(NOWHERE[family], 1)[0], VIP[family])
    with rig.lab.router.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        wire.bind((rig.host.name, ETH_P_ALL))
        wire.send(rig.frame(offered(4, header / TCP(sport=port, dport=80, flags="S", seq=1000))))
        while TCP not in (answer := Ether(wire.recv(2000))) or answer[TCP].dport != port:
            pass
    return header / TCP(sport=port, dport=80, flags="A", seq=1001, ack=answer[TCP].seq + 1)


@both_families
def test_a_half_open_connection_is_kept(rig, listener, family):
    assert_kept(rig, 4, answer_to_syn(rig, family, 1001))


@both_families
def test_a_good_syn_cookie_is_kept_and_a_bad_one_is_not(rig, listener, family):
    rig.host.sysctl("net.ipv4.tcp_syncookies", 2)
    try:
        ack = answer_to_syn(rig, family, 1002)
        assert not rig.host.run("ss", "-Htn", "state", "all", "dport = :1002").stdout
        assert_kept(rig, 4, ack)
        ack[TCP].ack ^= 0x5555
        assert_passed_on(rig, 4, ack)
    finally:
        rig.host.sysctl("net.ipv4.tcp_syncookies", 1)


@every_pairing
def test_time_wait_lets_the_others_try_first(rig, listener, outer, inner):
    with Connection(rig.lab.client, VIP[inner], 80) as connection:
        port = port_of(connection)
        listener.accept()[0].close()
        assert connection.socket.recv(1) == b""
    wait_for(lambda: rig.host.run("ss", "-Htn", "state", "time-wait", f"dport = :{port}").stdout)
    packet, me, (a, b, c) = segment(inner, "FA", port), SELF[outer], PEERS[outer]

    def sent(source, destination, *hops):
        return tunnel("gue", outer, packet, source, destination, hop_list(*hops))

    rig.assert_sends(sent(None, me, [a, b, c]), sent(me, a, [c, b, me], 0, 1))
    rig.assert_sends(sent(a, me, [me, b], 1), sent(me, b, [me, me], 1, 1))
    rig.assert_sends(sent(a, me, [b, a], 0, 1), sent(me, b, [b, a], 1, 1))
    rig.assert_gives(sent(b, me, [c, b, me], 3, 1), packet)


@both_families
def test_the_list_is_followed_to_its_end(rig, family):
    packet, me, (a, b, c) = segment(family, "A", 999), SELF[family], PEERS[family]

    def sent(source, destination, *hops, **fields):
        return tunnel("gue", family, packet, source, destination, hop_list(*hops), **fields)

    spent = {"ttl" if family == 4 else "hlim": 1}
    rig.assert_sends(sent(a, me, [me, b, c], 1, tos=0xBB, **spent),
                     sent(me, b, [me, b, c], 2, tos=0xBB))
    rig.assert_gives(sent(b, me, [a, b, me], 3), packet)
    rig.assert_gives(sent(None, me, []), packet)
    mine = [me, ALSO_SELF[family]]
    with rig.counting(passed_on=1, decapsulated=1):
        longest = [*mine, *mine, me, c]
        rig.assert_sends(sent(None, me, longest), sent(me, c, longest, 6))
        rig.assert_gives(sent(None, me, mine), packet)


@both_families
def test_hops_are_taken_only_from_and_to_the_stated_prefixes(rig, family):
    packet, me, stranger, peer = segment(family), SELF[family], STRANGER[family], PEERS[family][0]

    def sent(source, destination, *hops):
        return tunnel("gue", family, packet, source, destination, hop_list(*hops))

    with rig.counting(unknown_source=2):
        rig.assert_untouched(sent(stranger, me, [me, peer], 1))
        rig.assert_untouched(sent(peer, me, [peer], 0))
    with rig.counting(unknown_hop=2, passed_on=1, decapsulated=1):
        rig.assert_sends(sent(None, me, [stranger, peer]), sent(me, peer, [stranger, peer], 2))
        rig.assert_gives(sent(None, me, [stranger]), packet)


@both_families
def test_a_wrong_list_is_dropped(rig, family):
    peers = PEERS[family]
    for private in (hop_list(peers, version=2), hop_list(peers, count=2), hop_list(peers, count=4),
                    hop_list(peers, next=4), hop_list(peers[:1] * 7)):
        rig.assert_drops(tunnel("gue", family, segment(4), private=private), "malformed_hops")


def test_a_packet_too_big_for_the_next_hop_is_counted(rig):
    room = 1500 - len(offered(4, segment(4, data=b"")))
    assert_passed_on(rig, 4, segment(4, data=bytes(room)))
    rig.assert_drops(offered(4, segment(4, data=bytes(room + 1))), "hop_too_big")
