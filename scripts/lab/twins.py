"""Two services on a Fleet that differ in second chance alone, and the same load on each."""
import json
from contextlib import ExitStack
from typing import Any, Mapping

from .fleet import ANNOUNCE, Fleet, vip
from .traffic import Hold, HoldReport

NAMES = "with", "without"


class Twins(ExitStack):
    """`before` is their config with five backends. `after` adds the sixth and drains the first."""

    def __init__(self, fleet: Fleet, family: int = 4) -> None:
        super().__init__()
        self.fleet = fleet
        self.vips = {name: vip(family, number) for number, name in enumerate(NAMES, 1)}
        self._holds: dict[str, list[Hold]] = {name: [] for name in NAMES}
        addresses = [backend.address[family] for backend in fleet.backends]
        self.before = self._config(addresses[:5])
        self.after = self._config([{"address": addresses[0], "drain": True}, *addresses[1:]])

    def open(self, count: int) -> None:
        """Opens so many more lasting connections to each. Short ones come and go beside them."""
        for name, holds in self._holds.items():
            holds.append(self.enter_context(Hold(self.fleet.client, self.vips[name], count,
                                                 busy=0.01, rate=0 if holds else 100, churn=300)))

    def wait_for_new(self, count: int) -> None:
        self._holds["with"][0].wait_for_new(count)

    def check(self, name: str) -> list[HoldReport]:
        """Has every connection to one of them echo something."""
        return [hold.check() for hold in self._holds[name]]

    def broken(self) -> dict[str, int]:
        """How many connections to each have broken, or failed to open."""
        return {name: sum(sum(report.broken.values()) + report.failed
                          for report in self.check(name)) for name in NAMES}

    def passed_on(self) -> int:
        """How many packets the backends have sent to each other."""
        return sum(json.loads(backend.shunt_host("--json").stdout)["packets"]["passed_on"]
                   for backend in self.fleet.backends)

    def _config(self, backends: list[Any]) -> Mapping[str, Any]:
        return self.fleet.config(ANNOUNCE, **{
            name: {**self.fleet.echo_service(forward="gue", second_chance=name == "with"),
                   "address": address, "backends": backends}
            for name, address in self.vips.items()})
