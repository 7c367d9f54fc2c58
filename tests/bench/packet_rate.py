"""`make bench-rate`: packets a second through a veth pair and a balancer, counted where they land.

The generator, the balancer and the receiver share one CPU, since a veth hands a frame to its peer
on the CPU that sent it.
"""
import argparse
import os
import statistics
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Callable

import libbpf
from contenders import Balancer, Katran, backends, service
from driver import Driver, Traffic
from lab import Network
from packet_cost import V4, teach

TRAFFIC = Traffic(V4)


def use_shunt(balancer: Balancer) -> None:
    balancer.start({"web": service(V4)})


def use_katran(balancer: Balancer, path: Path) -> None:
    katran = Katran(path, mac_of(balancer.router.link()))
    katran.add(V4)
    katran.use_lru(katran.new_lru())
    teach(katran, TRAFFIC)
    ifindex = balancer.host.link()["ifindex"]
    with balancer.host.entered():
        libbpf.attach(ifindex, katran.program)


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


def rate_meter(balancer: Balancer) -> Callable[[int], tuple[float, float]]:
    """Returns millions of packets a second, and the share of those sent that arrived."""
    generator = Driver(TRAFFIC, destination_mac=mac_of(balancer.host.link()))
    receiver, ifindex = Driver(TRAFFIC), balancer.router.link()["ifindex"]
    with balancer.router.entered():
        libbpf.attach(ifindex, receiver.object.program("receive"))

    def run(packets: int) -> tuple[float, float]:
        before = receiver.count()
        with balancer.router.entered():
            start = time.perf_counter()
            libbpf.test_run(generator.object.program("generate"), generator.frame, packets, ifindex)
            seconds = time.perf_counter() - start
        arrived = receiver.count() - before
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

    with ExitStack() as networks:
        meters = {}
        for name, use in contenders.items():
            balancer = Balancer(networks.enter_context(Network()))
            use(balancer)
            meters[name] = rate_meter(balancer)
            os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
        rounds = [{name: meter(options.packets) for name, meter in meters.items()}
                  for _ in range(options.rounds)]
    print(f"{'IPv4, 1M flows':16}{'Mpps':>8}{'ns a packet':>13}{'arrived':>9}")
    for name in meters:
        rate, share = map(statistics.median, zip(*(each[name] for each in rounds)))
        if not rate:
            raise RuntimeError(f"no packet came back through {name}")
        print(f"{name:16}{rate:8.2f}{1000 / rate:13.0f}{share:9.1%}")


if __name__ == "__main__":
    main()
