"""Requests a second and p99 latency with wrk and nginx: direct, through Shunt, through HAProxy.

Every path ends at the same single nginx, so the figures show what the path costs. Client, router,
balancer and server share this machine's CPUs.
"""
import argparse
import json
import statistics
from typing import NamedTuple, Sequence

from lab import HTTP_PORT, VIP, Lab

PROXY = "192.0.2.3"
TUNNEL_VIP = "198.51.100.2"

WORKLOADS: dict[str, list[str]] = {"keep-alive": [], "new-connections": ["-H", "Connection: close"]}

HAPROXY_CONFIG = """
global
    maxconn 2000
listen web
    mode tcp
    bind {proxy}:{port}
    timeout connect 10s
    timeout client 1m
    timeout server 1m
    server backend {backend}:{port}
"""

WRK_SCRIPT = """
function done(summary, latency)
    local e = summary.errors
    print(string.format("[%f, %f, %d]", summary.requests / summary.duration * 1e6,
          latency:percentile(99) / 1e3, e.connect + e.read + e.write + e.status + e.timeout))
end
"""


class Result(NamedTuple):
    rate: float
    p99_ms: float


def set_up(lab: Lab) -> dict[str, str]:
    """Starts the contenders, and returns the address of each."""
    [backend] = lab.backends
    backend.shunt_host("up", TUNNEL_VIP, "--from", "192.0.2.2/32", "--interface", "eth0")
    lab.daemon.start(lab.config(l2=lab.service(),
                                ipip=lab.service(forward="ipip", address=TUNNEL_VIP)))

    # HAProxy gets a host of its own, so that its packets do not pay for passing through XDP.
    proxy = lab.host("proxy")
    lab.plug(proxy, {4: PROXY, 6: "2001:db8:2::3"})
    config = proxy.directory / "haproxy.cfg"
    config.write_text(HAPROXY_CONFIG.format(proxy=PROXY, backend=backend.address[4],
                                            port=HTTP_PORT))
    proxy.spawn("haproxy", "-db", "-f", config).wait_until(lambda: proxy.listens(HTTP_PORT),
                                                           "HAProxy")
    (lab.directory / "report.lua").write_text(WRK_SCRIPT)
    return {"direct": backend.address[4], "Shunt, l2": VIP[4], "Shunt, ipip": TUNNEL_VIP,
            "HAProxy, TCP mode": PROXY}


def measure(lab: Lab, address: str, options: Sequence[object], seconds: int) -> Result:
    output = lab.client.run("wrk", "-t1", f"-d{seconds}s", "--timeout", "10s", *options,
                            "-s", lab.directory / "report.lua", f"http://{address}/",
                            timeout=seconds + 60).stdout
    rate, p99_ms, errors = json.loads(output.splitlines()[-1])
    if errors or not rate:
        raise SystemExit(f"wrk had errors, so its figures are void:\n{output}")
    return Result(rate, p99_ms)


def print_table(title: str, results: dict[str, list[Result]]) -> None:
    direct = statistics.median(result.rate for result in results["direct"])
    print(f"\n{title:<24}{'requests/s':>11}{'of direct':>11}{'p99 ms':>9}{'slowest..fastest':>20}")
    for name, rounds in results.items():
        rates = [result.rate for result in rounds]
        rate = statistics.median(rates)
        p99_ms = statistics.median(result.p99_ms for result in rounds)
        spread = f"{min(rates):,.0f}..{max(rates):,.0f}"
        print(f"  {name:<22}{rate:>11,.0f}{rate / direct:>11.0%}{p99_ms:>9.2f}{spread:>20}",
              flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=2, help="of each contender in each round")
    parser.add_argument("--connections", type=int, default=64)
    parser.add_argument("--workload", choices=WORKLOADS, action="append", help="default: all")
    arguments = parser.parse_args()
    print(f"wrk with {arguments.connections} connections: "
          f"medians of {arguments.rounds} interleaved rounds of {arguments.seconds} s")
    with Lab(1, servers=["nginx"]) as lab:
        contenders = set_up(lab)
        for workload in arguments.workload or WORKLOADS:
            options = ["-c", arguments.connections, *WORKLOADS[workload]]
            results: dict[str, list[Result]] = {name: [] for name in contenders}
            for _ in range(arguments.rounds):
                for name, address in contenders.items():
                    results[name].append(measure(lab, address, options, arguments.seconds))
            print_table(workload, results)


if __name__ == "__main__":
    main()
