"""Networks of namespaces for the tests, the demos and the benchmarks. Needs root.

    network.py    Network, Host, veth(), wait_for(): the parts of any topology
    daemon.py     Daemon: one shuntd, its command line and its API
    backend.py    Backend: a host with nginx and an echo server
    client.py     requests that tell which backend answered
    standard.py   Lab: a client, a router, a balancer and backends
    traffic.py    Hold, Numbered, Flood: many connections, numbered datagrams, a SYN flood
    changes.py    Changes: random adds, drains, enables and weight changes
    faults.py     a lost link, a silent switch, unanswered ARP, failing checks, a paused daemon
    failover.py   Failover: a backend that fails while the daemon has thousands of tables to build
    kernel.py     the attached program and its maps

    with Lab() as lab:
        lab.daemon.start(lab.config(web=lab.service(forward="ipip")))
        assert curl(lab.client, VIP[4]) in lab.names
"""
from .backend import ECHO_PORT, HTTP_PORT, Backend
from .client import Connection, UdpFlow, curl, endpoint, http_get
from .daemon import ApiError, Daemon
from .network import BUILD, ROOT, CommandError, Host, Network, Process, veth, wait_for
from .standard import BALANCER, CLIENT, CLIENTS, LAN, NOWHERE, ROUTER, VIP, VIPS, Lab
from .traffic import Flood, Hold, Numbered, addresses

__all__ = [
    "BALANCER", "BUILD", "CLIENT", "CLIENTS", "ECHO_PORT", "HTTP_PORT", "LAN", "NOWHERE", "ROOT",
    "ROUTER", "VIP", "VIPS", "ApiError", "Backend", "CommandError", "Connection", "Daemon", "Flood",
    "Hold", "Host", "Lab", "Network", "Numbered", "Process", "UdpFlow", "addresses", "curl",
    "endpoint", "http_get", "veth", "wait_for",
]
