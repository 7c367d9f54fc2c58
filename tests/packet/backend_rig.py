"""The backend program as `shunt host up` attaches it, and the frames that a balancer sends it."""
import ipaddress
import json
import struct
from contextlib import contextmanager

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import GRE, Ether
from scapy.packet import Raw

from bpf import TC_ACT_REDIRECT, TC_ACT_SHOT, TC_ACT_UNSPEC, Program
from lab import BALANCER, CLIENT, VIP, Lab
from lab_fixtures import watched

MODES = "ipip", "gre", "gue"
PAIRINGS = [(outer, inner) for outer in (4, 6) for inner in (4, 6)]
GUE_PORT = 6080
SELF = {4: "192.0.2.11", 6: "2001:db8:2::11"}
ALSO_SELF = {4: "192.0.2.15", 6: "2001:db8:2::15"}
HOPS = {4: "192.0.2.8/29", 6: "2001:db8:2::10/125"}
PEERS = {4: [f"192.0.2.{n}" for n in (12, 13, 14)], 6: [f"2001:db8:2::{n}" for n in (12, 13, 14)]}
STRANGER = {4: "192.0.2.99", 6: "2001:db8:2::99"}
L2_VIP = {4: "198.51.100.2", 6: "2001:db8:100::2"}


def ip(family, source, destination, tos=0, **fields):
    if family == 4:
        return IP(src=source, dst=destination, tos=tos, **fields)
    return IPv6(src=source, dst=destination, tc=tos, **fields)


def segment(family, flags="A", sport=40000, dport=80, data=b"hello", to=VIP, tos=0, **fields):
    """A client's TCP segment."""
    return (ip(family, CLIENT[family], to[family], tos)
            / TCP(sport=sport, dport=dport, flags=flags, **fields) / Raw(data))


def hop_list(addresses, next=0, returns=0, count=None, version=1):
    return (bytes([version, len(addresses) if count is None else count, next, returns])
            + b"".join(ipaddress.ip_address(address).packed for address in addresses))


def tunnel(mode, family, inner, source=None, destination=None, private=b"", port=GUE_PORT,
           **fields):
    outer = ip(family, source or BALANCER[family], destination or SELF[family], **fields)
    if mode == "gre":
        return outer / GRE() / inner
    if mode == "gue":
        gue = struct.pack("!BBH", len(private) // 4, 4 if inner.version == 4 else 41, 0)
        return outer / UDP(sport=50000, dport=port, chksum=0) / Raw(gue + private + bytes(inner))
    return outer / inner


class Rig:
    """One backend of the standard lab, which the router also reaches directly at the VIPs."""

    def __init__(self, lab):
        self.lab = lab
        self.host = host = lab.backends[0]
        host.configure("eth0", ALSO_SELF[4] + "/24", ALSO_SELF[6] + "/64")
        lab.router.ip(*(f"route add {VIP[f]} via {SELF[f]}" for f in (4, 6)))
        host.shunt_host("up", *L2_VIP.values())
        host.shunt_host("up", *VIP.values(), *(f"--from={a}" for a in BALANCER.values()),
                        *(f"--hops={prefix}" for prefix in HOPS.values()))
        link = host.link()
        self.mac, self.ifindex = link["address"], link["ifindex"]
        self.program = Program(self.status()["interfaces"][0]["prog_id"])

    def status(self):
        return json.loads(self.host.shunt_host("--json").stdout)

    @contextmanager
    def counting(self, **expected):
        """Checks that just these counters rise in a `with` block, and by how much."""
        def counters():
            status = self.status()
            return {**status["packets"], **status["drops"]}

        before = counters()
        yield
        assert {name: value - before[name] for name, value in counters().items()
                if value != before[name]} == expected

    def frame(self, packet):
        return bytes(Ether(src="02:00:00:00:00:02", dst=self.mac) / packet)

    def run(self, packet, **options):
        with self.host.entered():
            return self.program.tc(self._bytes(packet), self.ifindex, **options)

    def assert_gives(self, packet, inner, **options):
        assert self.run(packet, **options) == (TC_ACT_UNSPEC, self._bytes(inner))

    def assert_untouched(self, packet):
        self.assert_gives(packet, packet)

    def assert_sends(self, packet, expected, **options):
        assert self.run(packet, **options) == (TC_ACT_REDIRECT, self.frame(expected))

    def assert_drops(self, packet, reason, **options):
        with self.counting(**{reason: 1}):
            assert self.run(packet, **options)[0] == TC_ACT_SHOT

    def _bytes(self, packet):
        return packet if isinstance(packet, bytes) else self.frame(packet)


@contextmanager
def backend_rig():
    with watched(Lab, 1, host_up=False, servers=()) as lab:
        rig = Rig(lab)
        with rig.program:
            yield rig
