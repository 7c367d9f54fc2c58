"""Random changes to a daemon's services, with a model of what it must then hold."""
import random
from typing import Any, Collection

from .daemon import Daemon
from .standard import Lab
from .traffic import Hold

Model = dict[tuple[str, str], tuple[int, bool]]


def observed(daemon: Daemon) -> Model:
    """For each service and backend address, the weight and whether it gets new flows."""
    return {(service["name"], backend["address"]): (backend["weight"], backend["slots"] > 0)
            for service in daemon.status()["services"] for backend in service["backends"]}


class Changes:
    """Adds, drains, enables and weight changes, to the named services or to all.

    `model` is what observed() must give after the acknowledged ones. `attempt` is what it gives
    after one more, which was sent and may not have been answered.
    """

    def __init__(self, lab: Lab, seed: int, family: int = 4,
                 services: Collection[str] = ()) -> None:
        self.daemon = lab.daemon
        self.model = self.attempt = observed(lab.daemon)
        self.kinds: list[str] = []
        self._random = random.Random(seed)
        self._candidates = [(service, backend.address[family]) for backend in lab.backends
                            for service in sorted(services or {name for name, _ in self.model})]

    def make_one(self) -> None:
        key = self._random.choice(self._candidates)
        weight, active = self.model.get(key, (1, False))
        is_last = not any(state[1] for other, state in self.model.items()
                          if other[0] == key[0] and other != key)
        body: dict[str, Any]
        if key not in self.model:
            kind, body = "add", {}
        elif not active:
            kind, body = "enable", {"drain": False}
        elif not is_last and self._random.random() < 0.5:
            kind, body = "drain", {"drain": True}
        else:
            weight = self._random.choice([other for other in range(1, 6) if other != weight])
            kind, body = "weight", {"weight": weight}
        self.attempt = {**self.model, key: (weight, kind != "drain")}
        (self.daemon.add_backend if kind == "add" else self.daemon.set_backend)(*key, **body)
        self.model = self.attempt
        self.kinds.append(kind)

    def make(self, count: int, hold: Hold) -> None:
        """Makes changes, with some new connections opening after each."""
        for _ in range(count):
            self.make_one()
            hold.wait_for_new(5)
        assert observed(self.daemon) == self.model
