"""Traffic for a program under test, made by driver.bpf.c."""
import ipaddress
import struct
import time
from dataclasses import dataclass
from typing import Optional

import libbpf
from lab import BUILD

SYN, ACK = 0x02, 0x10
FRAME_SIZE = 96
COUNT_AT = FRAME_SIZE
SETUP_SIZE = FRAME_SIZE + 40


@dataclass(frozen=True)
class Traffic:
    """TCP to port 80, from 2^flow_bits flows, spread over consecutive VIPs from `vip` up."""
    vip: str
    flow_bits: int = 20
    flags: int = ACK
    services: int = 1
    tagged: bool = False

    def frame(self, destination_mac: bytes) -> tuple[bytes, int, int]:
        """The frame, and where its source address and TCP header end and begin."""
        vip = ipaddress.ip_address(self.vip).packed
        link = destination_mac + bytes([2, 0, 0, 0, 0, 1]) + b"\x81\x00\x00\x07" * self.tagged
        size = FRAME_SIZE - len(link) - 2
        if len(vip) == 16:
            client = ipaddress.ip_address("2001:db8:c::").packed
            ip = b"\x86\xdd" + struct.pack("!IHBB", 6 << 28, size - 40, 6, 64) + client + vip
        else:
            words = [0x4500, size, 0, 0x4000, 0x4006, 0, 0xc612, 0, *struct.unpack("!2H", vip)]
            words[5] = -sum(words) % 0xffff
            ip = b"\x08\x00" + struct.pack("!10H", *words)
        tcp = struct.pack("!HHIIBBHI", 0x8000, 80, 1, 1, 0x50, self.flags, 65535, 0)
        l4 = len(link + ip)
        return (link + ip + tcp).ljust(FRAME_SIZE, b"\0"), l4 - len(vip), l4


class Driver:
    """Runs traffic through one program; without one, through the empty program."""

    def __init__(self, traffic: Traffic, program: Optional[int] = None, flags: int = 0,
                 destination_mac: bytes = bytes([2, 0, 0, 0, 0, 2])) -> None:
        self.object = libbpf.Object(BUILD / "bench/driver.bpf.o", flags)
        self.mac = destination_mac
        libbpf.update(self.object.map("next"), libbpf.u32(0),
                      libbpf.u32(program or self.object.program("empty")))
        self.set(traffic)

    def set(self, traffic: Traffic, in_order: bool = False) -> None:
        self.frame, client_end, l4 = traffic.frame(self.mac)
        setup = struct.pack("Q8I", 0, FRAME_SIZE, (1 << traffic.flow_bits) - 1, traffic.services,
                            in_order, client_end - 4, l4 - 4, l4, 0)
        libbpf.update(self.object.map(".bss"), libbpf.u32(0), self.frame + setup)

    def count(self) -> int:
        setup = libbpf.lookup(self.object.map(".bss"), libbpf.u32(0), SETUP_SIZE)
        return int(struct.unpack_from("Q", setup, COUNT_AT)[0])

    def run(self, packets: int, verdict: int) -> float:
        """Nanoseconds a packet, on this thread's CPU clock. The kernel's own figure is whole."""
        program = self.object.program("drive")
        start = time.thread_time_ns()
        got = libbpf.test_run(program, self.frame, packets)
        spent = time.thread_time_ns() - start
        if got != verdict:
            raise RuntimeError(f"the verdict was {got}, not {verdict}")
        return spent / packets
