"""`make bench-rate`: packets a second through a veth pair and a balancer, counted where they land.

The generator is a packet socket, since not every kernel permits XDP's live test frames. It shares
one CPU with the balancer and the receiver: a veth hands a frame over on the CPU that sent it.
"""
import argparse
import ctypes
import os
import random
import socket
import statistics
import struct
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Callable

import libbpf
from contenders import Balancer, Katran, backends, service
from driver import FRAME_SIZE, Driver, Traffic
from lab import Host, Network
from packet_cost import V4, teach

TRAFFIC = Traffic(V4)
BATCH = 1000


def attach(host: Host, program: int) -> None:
    ifindex = host.link()["ifindex"]
    with host.entered():
        libbpf.attach(ifindex, program)


def use_shunt(balancer: Balancer) -> None:
    balancer.start({"web": service(V4)})


def use_katran(balancer: Balancer, path: Path) -> None:
    katran = Katran(path, mac_of(balancer.router.link()))
    katran.add(V4)
    katran.use_lru(katran.new_lru())
    teach(katran, TRAFFIC)
    attach(balancer.host, katran.program)


def use_nothing(balancer: Balancer) -> None:
    """The most that the generator and the veths can do."""
    attach(balancer.host, Driver(TRAFFIC).object.program("bounce"))


def use_nftables(balancer: Balancer) -> None:
    """Its quickest form: no connection tracking, and a new destination in place of a tunnel."""
    choices = ", ".join(f"{number} : {address}" for number, address in enumerate(backends()))
    balancer.host.sysctl("net.ipv4.ip_forward", 1)
    balancer.host.offload("eth0", gro=True)
    balancer.host.run("nft", "-f", "-", input=f"""table ip balance {{
        chain steer {{
            type filter hook prerouting priority raw
            ip daddr {V4} tcp dport 80 ip daddr set jhash ip saddr . tcp sport mod 100 \
                map {{ {choices} }}
        }}
    }}\n""")


def mac_of(link: dict[str, str]) -> bytes:
    return bytes.fromhex(link["address"].replace(":", ""))


def random_frames(destination_mac: bytes, count: int) -> bytes:
    """The driver's flows, in a random order."""
    frame, client_end, l4 = TRAFFIC.frame(destination_mac)
    frames, source = bytearray(frame * count), random.Random(1)
    for byte in 0, 1:
        column = source.randbytes(count)
        frames[client_end - 2 + byte::FRAME_SIZE] = column
        # The identification makes up for the address in the header's checksum.
        frames[18 + byte::FRAME_SIZE] = column.translate(bytes(range(255, -1, -1)))
    frames[l4::FRAME_SIZE] = source.randbytes(count).translate(bytes(range(128, 144)) * 16)
    return bytes(frames)


def send_all(sender: socket.socket, frames: bytes) -> None:
    """With sendmmsg(), which Python lacks."""
    window = ctypes.create_string_buffer(BATCH * FRAME_SIZE)
    vectors = ctypes.create_string_buffer(b"".join(
        struct.pack("PN", ctypes.addressof(window) + n * FRAME_SIZE, FRAME_SIZE)
        for n in range(BATCH)))
    messages = ctypes.create_string_buffer(b"".join(
        struct.pack("16xPN32x", ctypes.addressof(vectors) + n * 16, 1) for n in range(BATCH)))
    sendmmsg = ctypes.CDLL(None).sendmmsg
    for start in range(0, len(frames), len(window)):
        batch = frames[start:start + len(window)]
        ctypes.memmove(window, batch, len(batch))
        sendmmsg(sender.fileno(), messages, len(batch) // FRAME_SIZE, 0)


def rate_meter(balancer: Balancer, packets: int) -> Callable[[], tuple[float, float]]:
    """Returns millions of packets a second, and the share of those sent that arrived."""
    frames = random_frames(mac_of(balancer.host.link()), packets)
    receiver = Driver(TRAFFIC)
    attach(balancer.router, receiver.object.program("receive"))
    sender = balancer.router.socket(socket.AF_PACKET, socket.SOCK_RAW)
    sender.bind(("eth0", 0))

    def run() -> tuple[float, float]:
        before, start = receiver.count(), time.perf_counter()
        send_all(sender, frames)
        seconds, arrived = time.perf_counter() - start, receiver.count() - before
        return arrived / seconds / 1e6, arrived / packets
    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--katran", type=Path, help="a compiled balancer.bpf.c")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--packets", type=int, default=1_000_000, help="in each round")
    options = parser.parse_args()
    contenders: dict[str, Callable[[Balancer], None]] = {"Shunt": use_shunt}
    if options.katran:
        contenders["Katran"] = lambda balancer: use_katran(balancer, options.katran)
    contenders["nftables"] = use_nftables
    contenders["bare XDP_TX"] = use_nothing

    with ExitStack() as networks:
        meters = {}
        for name, use in contenders.items():
            balancer = Balancer(networks.enter_context(Network()))
            use(balancer)
            meters[name] = rate_meter(balancer, options.packets)
            os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        rounds = [{name: meter() for name, meter in meters.items()}
                  for _ in range(options.rounds)]
    print(f"{'IPv4, 1M flows':16}{'Mpps':>8}{'ns a packet':>13}{'arrived':>9}")
    for name in meters:
        rate, share = (statistics.median(each[name][n] for each in rounds) for n in (0, 1))
        if not rate:
            raise RuntimeError(f"no packet came back through {name}")
        print(f"{name:16}{rate:8.2f}{1000 / rate:13.0f}{share:9.1%}")


if __name__ == "__main__":
    main()
