"""A backend that fails while the daemon has a great many tables to build."""
from typing import Any

from .client import UdpFlow
from .faults import QUICK_CHECK
from .network import wait_for
from .standard import CLIENTS, NOWHERE, VIP, Lab
from .traffic import addresses

# One probe decides, so a failover is nearly all the daemon's own time.
INSTANT_CHECK = {**QUICK_CHECK, "interval": "20ms", "timeout": "20s", "rise": 1, "fall": 1}


def bulk_services(count: int, backends: int, **keys: Any) -> dict[str, Any]:
    """Services that get no traffic. No two share a backend, so each needs a table of its own."""
    members = addresses(NOWHERE[4], count * backends)
    return {f"bulk{number}": {"address": vip, "port": 80, "protocol": "tcp", "forward": "ipip",
                              "backends": members[number::count], **keys}
            for number, vip in enumerate(addresses(CLIENTS[4], count))}


class Failover:
    """Starts the daemon with the UDP service "watched", and follows one flow, of `victim`'s."""

    def __init__(self, lab: Lab) -> None:
        self.service = lab.echo_service("udp", health=INSTANT_CHECK, handover=False)
        lab.daemon.start(lab.config(watched=self.service))
        lab.daemon.wait_for_state("watched", "up")
        self.flow = UdpFlow(lab.client, VIP[4])
        name = self.flow.ask()
        self.victim = next(backend for backend in lab.backends if backend.name == name)

    def reaches_victim(self) -> bool:
        return self.flow.ask() == self.victim.name

    def fail(self, timeout: float = 30) -> None:
        """Fails the victim's check, and returns once the flow has left it."""
        self.victim.set_healthy(False)
        wait_for(lambda: not self.reaches_victim(), "the flow to leave its backend", timeout)

    def recover(self, timeout: float = 30) -> None:
        self.victim.set_healthy(True)
        wait_for(self.reaches_victim, "the flow to return", timeout)

    def __enter__(self) -> "Failover":
        return self

    def __exit__(self, *exception: object) -> None:
        self.flow.close()
