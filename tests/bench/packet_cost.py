"""`make bench`: nanoseconds a packet, beside Katran if its compiled data plane is given."""
import argparse
import json
import os
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Callable, Optional

from contenders import FLOW_CAPACITY, Balancer, Katran, backends, service, vips
from driver import SYN, Driver, Traffic
from lab import Network, wait_for
from libbpf import HAS_FRAGS, XDP_PASS, XDP_TX

V4, V6, MANY = "198.51.100.1", "2001:db8:f::1", "198.18.128.0"
BYPASS = {V4: "198.51.100.200", V6: "2001:db8:f::200"}
LIKE_V4 = Traffic(V4)


@dataclass
class Work:
    name: str
    traffic: Traffic
    peer: Optional[Traffic] = None  # what Katran is given for it
    verdict: int = XDP_TX
    costs: dict[str, list[float]] = field(default_factory=dict)


def same(name: str, traffic: Traffic, verdict: int = XDP_TX) -> Work:
    return Work(name, traffic, traffic, verdict)


WORKS = [
    same("IPv4, 1K flows", Traffic(V4, 10)),
    same("IPv4, 1M flows", LIKE_V4),
    same("IPv6, 1M flows", Traffic(V6)),
    same("SYN flood", Traffic(V4, 30, SYN)),
    same("not ours", Traffic("203.0.113.9"), XDP_PASS),
    Work("1M flows, all slots in handover", Traffic("198.51.100.2"), LIKE_V4),
    Work("1M flows, 10% in handover", Traffic("198.51.100.3"), LIKE_V4),
    Work("1M flows, after a handover", Traffic("198.51.100.4"), LIKE_V4),
    Work("1M flows, l2", Traffic("198.51.100.5")),
    Work("1M flows, gue", Traffic("198.51.100.6")),
    Work("1M flows, VLAN tag", Traffic(V4, tagged=True)),
    Work("64K flows, max-load", Traffic("198.51.100.7", 16)),
    same("1M flows, 500 services", Traffic(MANY, services=500)),
    Work("1M flows, 1,000 services", Traffic(MANY, services=1000)),
]


def config(service_count: int) -> dict[str, Any]:
    return {
        "v4": service(V4), "v6": service(V6),
        "all": service("198.51.100.2"), "tenth": service("198.51.100.3"),
        "after": service("198.51.100.4", **{"idle-timeout": "1s"}),
        "l2": service("198.51.100.5", forward="l2", backends=vips("192.0.2.11", 100)),
        "gue": service("198.51.100.6", forward="gue"),
        "bounded": service("198.51.100.7", **{"max-load": 1.25}),
        **{vip: service(vip, backends=backends(50)) for vip in vips(MANY, service_count)},
    }


def start_handovers(balancer: Balancer, program: int, services: dict[str, Any]) -> None:
    """Every flow on a moved slot then has an entry, which is the dearest case."""
    traffic = {name: Traffic(services[name]["address"]) for name in ("all", "tenth", "after")}
    for name in traffic:
        Driver(traffic[name], program, HAS_FRAGS).run(10, XDP_TX)
    drained = [{"address": address, "drain": True} for address in backends()]
    services["all"]["backends"] = [*drained, *backends(first=100)]
    services["tenth"]["backends"] = services["after"]["backends"] = backends(109)
    balancer.daemon.apply({"interfaces": ["eth0"], "flow-capacity": FLOW_CAPACITY,
                           "services": services})
    for flows in *traffic.values(), Traffic(services["bounded"]["address"], 16):
        driver = Driver(flows, program, HAS_FRAGS)
        for step in replace(flows, flags=SYN), flows:
            driver.set(step, in_order=True)
            driver.run(1 << flows.flow_bits, XDP_TX)
    wait_for(lambda: not balancer.daemon.service("after")["handover_slots"], "the handover's end")
    status = balancer.daemon.status()
    moved = {each["name"]: each["handover_slots"] for each in status["services"]}
    print(f"Shunt: {moved['all']} and {moved['tenth']} of 65537 slots in handover, "
          f"{status['flows']['used']} flow entries")


Run = Callable[[int], float]


def net_cost(traffic: Traffic, program: int, flags: int, verdict: int) -> Run:
    """Packets through the program, less the same through the empty one."""
    driver, baseline = Driver(traffic, program, flags), Driver(traffic, None, flags)

    def run(packets: int) -> float:
        driver.run(packets // 2, verdict)  # the last contender had the caches
        return driver.run(packets, verdict) - baseline.run(packets, XDP_PASS)
    return run


def teach(katran: Katran, traffic: Traffic) -> None:
    """Katran learns only so many flows a second. Afterwards every packet must find its flow."""
    driver, flows = Driver(traffic, katran.program), 1 << traffic.flow_bits
    driver.set(traffic, in_order=True)
    batch = min(flows, Katran.LEARNS_PER_SECOND * 9 // 10)
    for _ in range(-(-flows // batch)):
        driver.run(batch, XDP_TX)
        time.sleep(1.05)
    before = katran.misses()
    driver.run(flows, XDP_TX)
    if not before or katran.misses() - before > flows // 100:
        raise RuntimeError(f"Katran's LRU has not learnt the flows of {traffic}")


def katran_runs(path: Path, works: list[Work]) -> dict[Optional[Traffic], dict[str, Run]]:
    katran = Katran(path)
    for vip in V4, V6, *vips(MANY, max(work.peer.services for work in works if work.peer)):
        katran.add(vip)
    for vip in BYPASS.values():
        katran.add(vip, Katran.LRU_BYPASS)

    def prepare(traffic: Traffic, verdict: int) -> dict[str, Run]:
        lru, run = katran.new_lru(), net_cost(traffic, katran.program, 0, verdict)

        def with_lru(packets: int) -> float:
            katran.use_lru(lru)
            return run(packets)

        katran.use_lru(lru)
        if verdict == XDP_TX and traffic.flags != SYN:
            teach(katran, traffic)
        if traffic.vip not in BYPASS:
            return {"Katran": with_lru}
        bypass = replace(traffic, vip=BYPASS[traffic.vip])
        return {"Katran": with_lru, "bypassed": net_cost(bypass, katran.program, 0, verdict)}

    verdicts = {work.peer: work.verdict for work in works if work.peer}
    return {traffic: prepare(traffic, verdict) for traffic, verdict in verdicts.items()}


def two_cpus(program: int, cpus: list[int], rounds: int, packets: int) -> str:
    """The driver slows too if the CPUs share a core, so it is timed both ways as well."""
    def on(cpu: int, driver: Driver, verdict: int) -> float:
        os.sched_setaffinity(0, {cpu})
        return driver.run(packets // 4, verdict)

    def alone_and_together(drivers: list[Driver], verdict: int) -> tuple[float, float]:
        jobs = [(cpu, driver, verdict) for cpu, driver in zip(cpus, drivers)]
        return (statistics.mean(pool.submit(on, *job).result() for job in jobs),
                statistics.mean(pool.map(on, *zip(*jobs))))

    drivers = [Driver(LIKE_V4, program, HAS_FRAGS) for _ in cpus]
    baselines = [Driver(LIKE_V4, None, HAS_FRAGS) for _ in cpus]
    with ThreadPoolExecutor(len(cpus)) as pool:
        samples = [(alone_and_together(drivers, XDP_TX), alone_and_together(baselines, XDP_PASS))
                   for _ in range(20 * rounds)]
    low, middle, high = statistics.quantiles(
        (whole[1] - base[1]) / (whole[0] - base[0]) - 1 for whole, base in samples)
    return (f"IPv4, 1M flows, on two CPUs at once: {middle:+.0%} a packet "
            f"(quartiles {low:+.0%} and {high:+.0%})")


def report(works: list[Work], results: dict[str, dict[str, float]]) -> None:
    print(f"\n{'ns a packet':32}{'Shunt':>8}{'Katran':>8}{'ratio':>8}{'bypassed':>10}{'ratio':>8}")
    for work in works:
        costs = results[work.name]
        line = f"{work.name:32}{costs['Shunt']:8.1f}"
        for peer, width in ("Katran", 8), ("bypassed", 10):
            if peer in costs:
                line += f"{costs[peer]:{width}.1f}{costs[peer] / costs['Shunt']:7.1f}x"
        print(line)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--katran", type=Path, help="a compiled balancer.bpf.c")
    parser.add_argument("--only", nargs="+", default=[""], help="words in the names of the rows")
    parser.add_argument("--rounds", type=int, default=11)
    parser.add_argument("--packets", type=int, default=1_000_000, help="in each timed run")
    parser.add_argument("--json", type=Path, help="also write the medians here")
    options = parser.parse_args()
    works = [work for work in WORKS if any(word in work.name for word in options.only)]
    cpus = sorted(os.sched_getaffinity(0))

    with Network() as network:
        balancer, services = Balancer(network), config(max(w.traffic.services for w in works))
        program = balancer.start(services, **{"flow-capacity": FLOW_CAPACITY})
        os.sched_setaffinity(0, {cpus[-1]})
        if any("handover" in work.name or "max-load" in work.name for work in works):
            start_handovers(balancer, program, services)
        peers = katran_runs(options.katran, works) if options.katran else {}
        runs = [(work, {"Shunt": net_cost(work.traffic, program, HAS_FRAGS, work.verdict),
                        **peers.get(work.peer, {})}) for work in works]
        for _ in range(options.rounds):
            for work, contenders in runs:
                for name, run in contenders.items():
                    work.costs.setdefault(name, []).append(run(options.packets))
        results = {work.name: {name: statistics.median(costs) for name, costs in work.costs.items()}
                   for work in works}
        report(works, results)
        empty = Driver(LIKE_V4).run(options.packets, XDP_PASS)
        print(f"\nThe driver and the empty program, subtracted above: {empty:.1f} ns")
        if len(cpus) > 1:
            print(two_cpus(program, cpus[-2:], options.rounds, options.packets))
        if any((drops := balancer.daemon.status()["drops"]).values()):
            raise RuntimeError(f"Shunt dropped packets: {drops}")
    if options.json:
        options.json.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
