"""Services, their flows, and the frames that docs/packets.md says go in and come out.

    client --- gateway .1 ---+--- eth0 .2  balancer  eth1 .2 --- OTHER_LINK
                  |          |
           ROUTED, NARROW  ON_LINK
"""
import functools
import ipaddress
import itertools
import struct
import zlib
from dataclasses import dataclass, field, replace

import pytest
from scapy.layers.inet import ICMP, IP, TCP, UDP, fragment
from scapy.layers.inet6 import (ICMPv6EchoReply, ICMPv6EchoRequest, ICMPv6PacketTooBig,
                                IPv6, IPv6ExtHdrFragment)
from scapy.layers.l2 import GRE, Dot1AD, Dot1Q, Ether
from scapy.packet import Raw

from backend_rig import hop_list, ip
from balancer_model import flow_hash, maglev, slot_of
from lab import VIP

SEED = "packet tests"
ETHERTYPE = {4: 0x0800, 6: 0x86DD}
HEADER = {4: 20, 6: 40}
TAGS = {"802.1Q": [(Dot1Q, 7)], "802.1ad": [(Dot1AD, 8)], "QinQ": [(Dot1AD, 8), (Dot1Q, 7)],
        "802.1Q twice": [(Dot1Q, 9), (Dot1Q, 7)]}
_datagrams = itertools.count(1)


@dataclass(frozen=True)
class Subnet:
    """A /24 and a /64, and the interface that leads there."""
    stems: tuple
    interface: str = "eth0"
    routed: bool = False

    def host(self, family, number):
        return f"{self.stems[family == 6]}{number}"

    def hosts(self, family, count=3):
        return tuple(self.host(family, 11 + n) for n in range(count))

    def prefix(self, family, number=0):
        return f"{self.host(family, number)}/{24 if family == 4 else 64}"


ON_LINK = Subnet(("192.0.2.", "2001:db8:2::"))
OTHER_LINK = Subnet(("198.18.0.", "2001:db8:3::"), "eth1")
ROUTED = Subnet(("198.18.1.", "2001:db8:4::"), routed=True)
NARROW = Subnet(("198.18.2.", "2001:db8:5::"), routed=True)
NO_ROUTE = Subnet(("198.18.3.", "2001:db8:6::"))
CLIENTS = Subnet(("203.0.113.", "2001:db8:1::"))
LINKS = {"eth0": ON_LINK, "eth1": OTHER_LINK}
NARROW_MTU = 1400
GATEWAY = {family: ON_LINK.host(family, 1) for family in (4, 6)}
SELF = {family: ON_LINK.host(family, 2) for family in (4, 6)}
ELSEWHERE = {4: "198.51.100.99", 6: "2001:db8:100::99"}


def family_of(address):
    return 6 if ":" in address else 4


def mac_of(address):
    return "02:00:" + zlib.crc32(address.encode()).to_bytes(4, "big").hex(":")


GATEWAY_MAC, SELF_MAC = mac_of(GATEWAY[4]), mac_of(SELF[4])


@dataclass(frozen=True)
class Service:
    """A service's config, and the table that it should give. `options` are further config keys."""
    family: int = 4
    forward: str = "ipip"
    backends: tuple = ON_LINK.hosts(4)
    name: str = "web"
    protocol: str = "tcp"
    port: object = 80
    address: str = None
    size: int = 251
    seed: str = SEED
    weights: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)

    def __str__(self):
        return f"v{self.family}-{self.forward}-v{self.outer}"

    @property
    def vip(self):
        return self.address or VIP[self.family]

    @property
    def outer(self):
        return family_of(self.backends[0])

    @property
    def overhead(self):
        return {"l2": 0, "ipip": HEADER[self.outer], "gre": HEADER[self.outer] + 4,
                "gue": HEADER[self.outer] + 12}[self.forward]

    @property
    def members(self):
        return tuple((backend, self.weights.get(backend, 1)) for backend in self.backends)

    @property
    def table(self):
        return maglev(self.members, self.size)

    def config(self):
        return {"address": self.vip, "port": self.port, "protocol": self.protocol,
                "forward": self.forward, "table-size": self.size, **self.options,
                "backends": [{"address": a, "weight": weight} for a, weight in self.members]}

    def but(self, **changes):
        return replace(self, **changes)

    def having(self, **options):
        return self.but(options={**self.options,
                                 **{key.replace("_", "-"): options[key] for key in options}})

    def at(self, subnet):
        return self.but(backends=subnet.hosts(self.outer))

    def udp(self):
        return self.but(name="dns", protocol="udp", port=53)

    def only(self, backend):
        """The same service with every other backend drained."""
        return self.but(weights={other: 0 for other in self.backends if other != backend})

    def owner(self, flow):
        return self.table[flow.slot]

    def flow(self, number=0, dport=None):
        """Flows of different numbers differ in both the client's address and its port."""
        return Flow(self, CLIENTS.host(self.family, 1 + number % 250), 1024 + number % 64007,
                    self.port if dport is None else dport)

    def flows(self, where=lambda flow: True):
        return filter(where, map(self.flow, range(1_000_000)))


FAMILIES = [Service(4), Service(6)]
TUNNELS = [Service(family, forward, ON_LINK.hosts(outer))
           for family in (4, 6) for forward in ("ipip", "gre", "gue") for outer in (4, 6)]
SHAPES = [Service(family, "l2", ON_LINK.hosts(family)) for family in (4, 6)] + TUNNELS


def each(services):
    """Runs a test once for each of them, as its argument `service`."""
    return pytest.mark.parametrize("service", services, ids=str)


def each_case(services, both, ipv4={}, ipv6={}):
    """Runs a test with `service` and `case`, for each {description: case} of the right family."""
    return pytest.mark.parametrize("service, case", [
        pytest.param(service, case, id=f"{service}: {description}") for service in services
        for description, case in {**both, **(ipv4 if service.family == 4 else ipv6)}.items()])


@dataclass(frozen=True)
class Flow:
    service: Service
    client: str
    sport: int
    dport: int

    @property
    def family(self):
        return self.service.family

    @property
    def hash(self):
        ports = () if self.service.options.get("hash") == "source" else (self.sport, self.dport)
        return flow_hash(self.service.seed, self.client, *ports)

    @property
    def slot(self):
        return slot_of(self.hash, self.service.size)

    def but(self, **changes):
        return replace(self, **changes)

    def ip(self, **fields):
        return ip(self.family, self.client, self.service.vip, **fields)

    def l4(self, flags="A", **fields):
        if self.service.protocol == "udp":
            return UDP(sport=self.sport, dport=self.dport, **fields)
        return TCP(sport=self.sport, dport=self.dport, flags=flags, seq=0x01020304, **fields)

    def packet(self, flags="A", size=None, **fields):
        """A packet from the client, of `size` bytes in all if that is given."""
        headers = self.ip(**fields) / self.l4(flags)
        return headers / filler(5 if size is None else size - len(headers))

    def answer(self, *extensions, **fields):
        """A packet from the backend to the client."""
        return stack(ip(self.family, self.service.vip, self.client, **fields), *extensions,
                     self.but(sport=self.dport, dport=self.sport).l4(), filler(40))

    def ping(self, data=b"hello", reply=False, id=0x1234, seq=7, **fields):
        ends = (self.service.vip, self.client) if reply else (self.client, self.service.vip)
        echo = (ICMP(type=0 if reply else 8, id=id, seq=seq) / Raw(data) if self.family == 4 else
                (ICMPv6EchoReply if reply else ICMPv6EchoRequest)(id=id, seq=seq, data=data))
        return ip(self.family, *ends, **fields) / echo

    def pieces(self, packet=None, size=64, before=()):
        """A datagram in fragments, under an id that no other test has used."""
        packet = self.packet(size=HEADER[self.family] + 3 * size) if packet is None else packet
        if self.family == 4:
            packet.id = next(_datagrams)
            return fragment(packet, size)
        whole, id = bytes(packet), next(_datagrams) << 16
        return [stack(self.ip(), *before,
                      IPv6ExtHdrFragment(nh=whole[6], id=id, offset=(at - 40) // 8,
                                         m=at + size < len(whole)), Raw(whole[at:at + size]))
                for at in range(40, len(whole), size)]

    def error(self, quote=None, message=None, sender=None):
        """An ICMP error from a router on the way to the client."""
        message = message or {4: ICMP(type=3, code=4, nexthopmtu=1280),
                              6: ICMPv6PacketTooBig(mtu=1280)}[self.family]
        return (ip(self.family, sender or CLIENTS.host(self.family, 254), self.service.vip)
                / message / Raw(bytes(self.answer() if quote is None else quote)))


def filler(size):
    return Raw(bytes(itertools.islice(itertools.cycle(range(1, 252)), size)))


def stack(first, *layers):
    for layer in layers:
        first = first / layer
    return first


def framed(packet, family, tags=(), source=GATEWAY_MAC, destination=SELF_MAC):
    """A frame that comes from the gateway, unless other addresses are given."""
    return _link(source, destination, family, *tags) + bytes(packet)


@functools.lru_cache(maxsize=None)
def _link(source, destination, family, *tags):
    link = stack(Ether(src=source, dst=destination), *(kind(vlan=id, prio=5) for kind, id in tags))
    link.lastlayer().type = ETHERTYPE[family]
    return bytes(link)


def returned(packet, tags=()):
    """A frame that goes back to the gateway."""
    return framed(packet, packet.version, tags, SELF_MAC, GATEWAY_MAC)


@functools.lru_cache(maxsize=None)
def way_to(backend):
    """The balancer's source address, its MAC and the next hop's MAC."""
    family = family_of(backend)
    subnet = next(subnet for subnet in (ON_LINK, OTHER_LINK, ROUTED, NARROW)
                  if ipaddress.ip_address(backend) in ipaddress.ip_network(subnet.prefix(family)))
    link = LINKS[subnet.interface]
    return (link.host(family, 2), mac_of(link.host(4, 2)),
            GATEWAY_MAC if subnet.routed else mac_of(backend))


def forwarded(flow, packet, backend, hops=(), way=None):
    """The whole frame that takes a packet of the flow to a backend."""
    service, packet, outer = flow.service, bytes(packet), family_of(backend)
    source, *macs = way or way_to(backend)
    if service.forward == "l2":
        return framed(packet, flow.family, (), *macs)
    if flow.family == 4:
        inner = IP(packet[:20])
        protocol, tos, id, flags = 4, inner.tos, inner.id ^ inner.frag, inner.flags & "DF"
    else:
        protocol, tos, id, flags = 41, IPv6(packet[:40]).tc, 0, "DF"
    fields = {"ttl": 64, "id": id, "flags": flags} if outer == 4 else {
        "hlim": 64, "fl": flow.hash % 2**20}
    header = ip(outer, source, backend, tos, **fields)
    if service.forward == "ipip":
        header.setfieldval("proto" if outer == 4 else "nh", protocol)
    elif service.forward == "gre":
        header /= GRE(proto=ETHERTYPE[flow.family])
    else:
        private = hop_list(hops) if hops else b""
        header /= UDP(sport=49152 + flow.hash % 2**14, chksum=0,
                      dport=service.options.get("gue-port", 6080))
        packet = struct.pack("!BBH", len(private) // 4, protocol, 0) + private + packet
    return framed(header / Raw(packet), outer, (), *macs)


def too_big(flow, packet, mtu):
    """What the sender of a packet is told when only `mtu` bytes fit."""
    packet, vip = bytes(packet), flow.service.vip
    if flow.family == 4:
        return (IP(src=vip, dst=flow.client, ttl=64, id=IP(packet[:20]).id)
                / ICMP(type=3, code=4, nexthopmtu=mtu) / Raw(packet[:576 - 28]))
    return (IPv6(src=vip, dst=flow.client, hlim=64) / ICMPv6PacketTooBig(mtu=mtu)
            / Raw(packet[:1280 - 48]))
