"""The standard lab with three balancers, which BIRD announces to a router that uses ECMP.

    client --- router (BIRD, AS 64512)
                 |
        +--------+---+------------+-------------+-- ... --+
    balancer1    balancer2    balancer3     backend1   backend6
    192.0.2.2    192.0.2.3    192.0.2.4     192.0.2.11 192.0.2.16
    each with shuntd, and BIRD on docs/examples/bird.conf as it is shipped

    with Fleet() as fleet:
        fleet.start(fleet.config(ANNOUNCE, echo=fleet.echo_service(forward="gue")))
        fleet.nodes[0].daemon.cli("node", "drain")
        fleet.wait_for_paths(fleet.nodes[1:])
"""
import os
from pathlib import Path
from typing import Any, Collection, Iterable, Mapping, Optional

from .daemon import Daemon
from .network import ROOT, Host, Process, wait_for
from .standard import VIPS, Lab

# How many connections a test holds to each service. `make test-fleet` raises it to 10,000.
CONNECTIONS = int(os.environ.get("SHUNT_FLEET_CONNECTIONS", 1500))
TABLE = 100
ANNOUNCE = {"announce": {"table": TABLE}}
BALANCERS = ["192.0.2.0/29", "2001:db8:2::/125"]
BACKENDS = ["192.0.2.8/29", "192.0.2.16/29", "2001:db8:2::10/124"]
# Addresses, protocol and ports. Policy 1 would take over the hash of the client's socket, which
# crosses a veth and changes at every retransmission.
HASH_POLICY, HASH_FIELDS = 3, 0x37

ROUTER_CONFIG = """
log stderr all;
protocol device { }
protocol bfd { interface "*" { interval 300 ms; multiplier 5; }; }
protocol kernel { merge paths on; ipv4 { export all; }; }
protocol kernel { merge paths on; ipv6 { export all; }; }
template bgp balancer { local as 64512; passive on; bfd on; error wait time 1, 1; }
"""
ROUTER_SESSION = """
protocol bgp from balancer {{
    neighbor {address} as 64513;
    ipv{family} {{ import all; export none; }};
}}
"""


def vip(family: int, number: int) -> str:
    """Every backend has those numbered 1 to 4."""
    return f"198.51.100.{number}" if family == 4 else f"2001:db8:100::{number}"


def start_bird(host: Host, config: Path) -> Process:
    return host.spawn("bird", "-f", "-c", config, "-s", host.directory / "bird.ctl")


class Node:
    """One balancer."""

    def __init__(self, host: Host, number: int) -> None:
        self.host = host
        self.address = {4: f"192.0.2.{1 + number}", 6: f"2001:db8:2::{1 + number}"}
        self.daemon = Daemon(host)

    def start_bird(self) -> None:
        start_bird(self.host, ROOT / "docs/examples/bird.conf")


class Fleet(Lab):
    """`nodes` are the balancers, not yet started. Six backends run `servers`."""

    def __init__(self, servers: Collection[str] = ("echo",)) -> None:
        super().__init__(0, servers=servers, host_up=False)
        self.vips: set[str] = set()
        try:
            self.nodes = [Node(self.balancer, 1), self._add_node(2), self._add_node(3)]
            self._start_router()
            for _ in range(6):
                self.add_backend().shunt_host(
                    "up", *(vip(family, number) for family in (4, 6) for number in range(1, 5)),
                    *(f"--from={prefix}" for prefix in BALANCERS),
                    *(f"--hops={prefix}" for prefix in BACKENDS))
        except BaseException:
            self.close()
            raise

    def host(self, name: str, forwarding: bool = False) -> Host:
        return super().host("balancer1" if name == "balancer" else name, forwarding)

    def start(self, config: Mapping[str, Any], nodes: Optional[Collection[Node]] = None) -> None:
        """Starts shuntd and BIRD on these balancers or on all, and waits for the routes."""
        nodes = nodes or self.nodes
        self.vips = {service["address"] for service in config["services"].values()}
        for node in nodes:
            node.start_bird()
        for node in nodes:
            node.daemon.start(config)
        self.wait_for_paths(nodes)

    def paths(self, address: str) -> set[Node]:
        """The balancers over which the router's kernel spreads a VIP."""
        routes = self.router.ip_json(f"{'-6' if ':' in address else '-4'} route show {address}")
        gateways = {hop["gateway"] for route in routes for hop in route.get("nexthops", [route])}
        return {node for node in self.nodes if gateways & set(node.address.values())}

    def wait_for_paths(self, nodes: Collection[Node], vips: Iterable[str] = ()) -> None:
        """Returns once these VIPs, or all, lead to just these balancers."""
        for address in vips or self.vips:
            wait_for(lambda: self.paths(address) == set(nodes),
                     f"{address} to lead to {[node.host.name for node in nodes]}", 60)

    def others(self, node: Node) -> list[Node]:
        return [other for other in self.nodes if other is not node]

    def set_link(self, node: Node, up: bool) -> None:
        """Pulls or plugs the cable at the switch. The router sees no link change."""
        self.router.ip(f"link set {node.host.name} {'up' if up else 'down'}")

    def _add_node(self, number: int) -> Node:
        node = Node(self.host(f"balancer{number}"), number)
        self.plug(node.host, node.address, xdp=True)
        return node

    def _start_router(self) -> None:
        self.router.ip(*(f"route replace blackhole {prefix}" for prefix in VIPS.values()))
        for family in 4, 6:
            self.router.sysctl(f"net.ipv{family}.fib_multipath_hash_fields", HASH_FIELDS)
            self.router.sysctl(f"net.ipv{family}.fib_multipath_hash_policy", HASH_POLICY)
        config = self.router.directory / "bird.conf"
        config.write_text(ROUTER_CONFIG + "".join(
            ROUTER_SESSION.format(address=address, family=family)
            for node in self.nodes for family, address in node.address.items()))
        start_bird(self.router, config)
