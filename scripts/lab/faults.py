"""Faults in the standard lab. Each lasts for a `with` block.

    prepare_for_outages(lab)
    with link_down(lab):
        lab.daemon.wait_for_state("echo", "down")
"""
import signal
from contextlib import contextmanager, suppress
from typing import Iterator

from .backend import HTTP_PORT, Backend
from .standard import BALANCER, Lab

# A check that soon notices a fault, and that a busy machine does not fail.
QUICK_CHECK = {"type": "http", "port": HTTP_PORT, "path": "/healthz", "interval": "300ms",
               "timeout": "1s", "rise": 2, "fall": 3}
ARP_IGNORE, IGNORE_ALL = "net.ipv4.conf.all.arp_ignore", 8


def prepare_for_outages(lab: Lab) -> None:
    """Makes an outage plain silence to the client, which then speaks again soon after its end.

    The router keeps the balancer's MAC, and so sends no "host unreachable". The client's TCP does
    not give up. From Linux 6.15 on it also retransmits every second; before that, its backoff can
    last as long again as the outage did.
    """
    mac = lab.balancer.link()["address"]
    lab.router.ip(*(f"neighbour replace {address} lladdr {mac} dev br0 nud permanent"
                    for address in BALANCER.values()))
    lab.client.sysctl("net.ipv4.tcp_retries2", 255)
    lab.client.sysctl("net.ipv4.tcp_syn_retries", 127)
    with suppress(FileNotFoundError):
        lab.client.sysctl("net.ipv4.tcp_rto_max_ms", 1000)


@contextmanager
def link_down(lab: Lab) -> Iterator[None]:
    """The balancer's cable is pulled at the switch, so it loses its carrier."""
    lab.router.ip(f"link set {lab.balancer.name} down")
    try:
        yield
    finally:
        lab.router.ip(f"link set {lab.balancer.name} up")


@contextmanager
def interface_down(lab: Lab) -> Iterator[None]:
    """`ip link set eth0 down` on the balancer. Only IPv4 on the link itself works afterwards."""
    lab.balancer.ip("link set eth0 down")
    try:
        yield
    finally:
        lab.balancer.ip("link set eth0 up")


@contextmanager
def silent_switch(lab: Lab) -> Iterator[None]:
    """The switch forwards nothing to or from the balancer, whose carrier stays up."""
    lab.router.ip(f"link set {lab.balancer.name} nomaster")
    try:
        yield
    finally:
        lab.router.ip(f"link set {lab.balancer.name} master br0")


@contextmanager
def unanswered_arp(lab: Lab) -> Iterator[None]:
    """No backend answers ARP. All else about them works."""
    before = {backend: backend.sysctl(ARP_IGNORE) for backend in lab.backends}
    for backend in before:
        backend.sysctl(ARP_IGNORE, IGNORE_ALL)
    try:
        yield
    finally:
        for backend, value in before.items():
            backend.sysctl(ARP_IGNORE, value)


@contextmanager
def failing_checks(lab: Lab, *backends: Backend) -> Iterator[None]:
    """/healthz gives 503 on these backends, or on all. They go on serving."""
    for backend in backends or lab.backends:
        backend.set_healthy(False)
    try:
        yield
    finally:
        for backend in backends or lab.backends:
            backend.set_healthy(True)


@contextmanager
def paused(lab: Lab) -> Iterator[None]:
    """The daemon is stopped with SIGSTOP."""
    process = lab.daemon.process
    assert process, "the daemon was not started"
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)
