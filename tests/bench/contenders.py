"""The balancers under test, each with services of 100 backends."""
import array
import ctypes
import ipaddress
import os
import struct
from pathlib import Path
from typing import Any

import libbpf
from lab import Daemon, Network, veth

BACKENDS = 100
SLOTS = 65537
FLOW_CAPACITY = 1 << 21


def backends(count: int = BACKENDS, first: int = 0, ipv6: bool = False) -> list[str]:
    base = ipaddress.ip_address("2001:db8:b::1" if ipv6 else "198.19.0.1")
    return [str(base + first + number) for number in range(count)]


def service(vip: str, **keys: Any) -> dict[str, Any]:
    return {"address": vip, "port": 80, "protocol": "tcp", "forward": "ipip",
            "backends": backends(ipv6=":" in vip), **keys}


def vips(first: str, count: int) -> list[str]:
    return [str(ipaddress.ip_address(first) + number) for number in range(count)]


class Balancer:
    """A host whose one link leads to a router, and a shuntd to start on it."""

    def __init__(self, network: Network) -> None:
        self.host, self.router = network.host("balancer"), network.host("router")
        veth(self.host, "eth0", self.router, "eth0", xdp=True)
        self.host.configure("eth0", "192.0.2.2/24", "2001:db8:a::2/64",
                            gateways=["192.0.2.1", "2001:db8:a::1"])
        mac = self.router.link()["address"]
        self.host.ip(*(f"neighbour replace {address} lladdr {mac} dev eth0 nud permanent"
                       for address in ["2001:db8:a::1", *vips("192.0.2.1", 200)]))
        self.daemon = Daemon(self.host)

    def start(self, services: dict[str, Any], **keys: Any) -> int:
        """Returns a descriptor for the daemon's program."""
        self.daemon.start({"interfaces": ["eth0"], "services": services, **keys})
        return libbpf.call("bpf_prog_get_fd_by_id", self.host.link()["xdp"]["prog"]["id"])


class Katran:
    """Fills the maps of a compiled Katran data plane, built with its default limits."""
    MAX_VIPS = 512
    LRU_BYPASS = 2
    LEARNS_PER_SECOND = 125_000

    def __init__(self, path: Path, router_mac: bytes = bytes([2, 0, 0, 0, 0, 1])) -> None:
        self.object = libbpf.Object(path)
        self.program = self.object.program("balancer_ingress")
        self.vips = 0
        libbpf.update(self.object.map("ctl_array"), libbpf.u32(0), router_mac + bytes(2))
        for number, address in enumerate(backends() + backends(ipv6=True), 1):
            packed = ipaddress.ip_address(address).packed
            libbpf.update(self.object.map("reals"), libbpf.u32(number),
                          packed.ljust(16, b"\0") + libbpf.u32(len(packed) == 16))

    def add(self, vip: str, flags: int = 0) -> None:
        """Any even spread costs a packet what a Maglev table does."""
        packed = ipaddress.ip_address(vip).packed
        first = 1 + BACKENDS * (len(packed) == 16)
        owners = array.array("I", range(first, first + BACKENDS)) * (SLOTS // BACKENDS + 1)
        slots = array.array("I", range(self.vips * SLOTS, (self.vips + 1) * SLOTS))
        libbpf.call("bpf_map_update_batch", self.object.map("ch_rings"), slots.tobytes(),
                    owners.tobytes(), ctypes.byref(ctypes.c_uint32(SLOTS)), None)
        libbpf.update(self.object.map("vip_map"),
                      packed.ljust(16, b"\0") + struct.pack("!HBx", 80, 6),
                      libbpf.u32(flags, self.vips))
        self.vips += 1

    @staticmethod
    def new_lru() -> int:
        return libbpf.call("bpf_map_create", libbpf.LRU_HASH, b"lru", 40, 16, FLOW_CAPACITY, None)

    def use_lru(self, lru: int) -> None:
        """For the one CPU that the caller is pinned to."""
        (cpu,) = os.sched_getaffinity(0)
        libbpf.update(self.object.map("lru_mapping"), libbpf.u32(cpu), libbpf.u32(lru))

    def misses(self) -> int:
        """Packets that did not find their flow in the LRU."""
        cpus = libbpf.call("libbpf_num_possible_cpus")
        counts = libbpf.lookup(self.object.map("stats"), libbpf.u32(self.MAX_VIPS), 16 * cpus)
        return int(sum(struct.unpack(f"{2 * cpus}Q", counts)[1::2]))
