"""Mixes faults, changes and crashes under many TCP connections, and fails if one breaks.

A connection is broken if it is reset or closed, as it is when a packet of it reaches another
backend, or if it gets no answer for a minute. So is an attempt to connect that is reset. Attempts
that time out are counted apart, and allowed only in a step that has an outage or a flood.

After each step every connection must echo something. That also ends TCP's backoff, so a connection
is never silent through two outages in a row.
"""
import argparse
import itertools
import random
import sys
import time
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Callable, ContextManager, Iterator, Sequence, TypeVar

from lab import CLIENTS, ECHO_PORT, VIP, ApiError, Flood, Hold, Lab, addresses, faults, wait_for
from lab.kernel import attached
from lab.traffic import HoldReport

T = TypeVar("T")

BACKENDS, FIRST_BACKENDS = 10, 4
# Every connection speaks once in SPEAKING_INTERVAL. The idle timeout outlasts that together with
# the longest outage and its backoff, and yet lets handovers end during a run.
SPEAKING_INTERVAL, IDLE_TIMEOUT, FAIL_GRACE = 4, "40s", "1m"
MUTE_SECONDS, ATTEMPT_SECONDS = 60, 5
FLOOD_RATE = 3000
CAPACITIES = [1 << 18, 1 << 19, 1 << 20, 1 << 21]
MATCHES: dict[str, dict[str, object]] = {
    "one port": {"echo": ECHO_PORT},
    "any port": {"echo": "any"},
    "one port beside any": {"echo": "any", "echo-port": ECHO_PORT},
}


class Failure(Exception):
    """The run has found a fault in Shunt."""


@dataclass(frozen=True)
class Settings:
    """What changes vary. Backends go by their number in the lab."""

    weights: dict[int, int] = field(default_factory=lambda: dict.fromkeys(range(FIRST_BACKENDS), 1))
    draining: frozenset[int] = frozenset()
    match: str = "one port"
    capacity: int = CAPACITIES[0]
    max_load: bool = False

    def config(self, lab: Lab) -> dict[str, Any]:
        backends = [{"address": lab.backends[number].address[4], "weight": weight,
                     "drain": number in self.draining} for number, weight in self.weights.items()]
        keys: dict[str, Any] = {"forward": "ipip", "health": faults.QUICK_CHECK,
                                "idle_timeout": IDLE_TIMEOUT, "fail_grace": FAIL_GRACE,
                                "max_load": 1.25 if self.max_load else None}
        return lab.config({"flow-capacity": self.capacity}, **{
            name: {**lab.service(port=port, **keys), "backends": backends}
            for name, port in MATCHES[self.match].items()})


class Chaos:
    """One run. What it does, and in which order, depends on the seed alone."""

    def __init__(self, lab: Lab, seed: int) -> None:
        self.lab, self.daemon = lab, lab.daemon
        self.random = random.Random(seed)
        self.settings = Settings()
        self.began = time.monotonic()
        self.attempts_may_time_out = False
        self.floods = 0
        self.changes = self.deck([self.add, self.drain, self.enable, self.reweight, self.rematch,
                                  self.resize, self.bound])
        self.upsets = self.deck([self.change, self.change, self.restart, self.kill,
                                 self.kill_in_mid_change])
        self.faults = [self.link_down, self.silent_switch, self.unanswered_arp,
                       self.all_checks_fail, self.one_check_fails, self.pause, self.xdp_off]
        self.backgrounds: Iterator[Callable[[], ContextManager[None]]] = self.deck(
            [self.flooded, self.one_failing, nullcontext])
        faults.prepare_for_outages(lab)
        # Then a neighbour is given up in two seconds after it is next asked for, and not in six.
        lab.balancer.sysctl("net.ipv4.neigh.eth0.retrans_time_ms", 300)
        self.daemon.start(self.settings.config(lab))
        self.daemon.wait_for_state("echo", "up")

    def deck(self, cards: Sequence[T]) -> Iterator[T]:
        """Each comes once, in a random order, before any comes again."""
        while True:
            yield from self.random.sample(cards, len(cards))

    def say(self, text: str) -> None:
        print(f"{time.monotonic() - self.began:6.1f} s  {text}", flush=True)

    def linger(self, least: float, most: float) -> None:
        time.sleep(self.random.uniform(least, most))

    # Changes. Each gives its description and the next settings.

    def add(self) -> tuple[str, Settings]:
        number = len(self.settings.weights)
        if number == BACKENDS:
            return self.reweight()
        return f"add backend{number + 1}", replace(
            self.settings, weights={**self.settings.weights, number: 1})

    def drain(self) -> tuple[str, Settings]:
        """Three stay in use, so that one of them can fail alone."""
        if len(self.in_use()) <= 3:
            return self.enable()
        number = self.random.choice(self.in_use())
        return f"drain backend{number + 1}", replace(
            self.settings, draining=self.settings.draining | {number})

    def enable(self) -> tuple[str, Settings]:
        if len(self.settings.draining) < 2 and len(self.in_use()) > 3:
            return self.drain()
        number = self.random.choice(sorted(self.settings.draining))
        return f"enable backend{number + 1}", replace(
            self.settings, draining=self.settings.draining - {number})

    def reweight(self) -> tuple[str, Settings]:
        number = self.random.choice(self.in_use())
        weight = self.other_than(self.settings.weights[number], range(1, 6))
        return f"give backend{number + 1} weight {weight}", replace(
            self.settings, weights={**self.settings.weights, number: weight})

    def rematch(self) -> tuple[str, Settings]:
        match = self.other_than(self.settings.match, list(MATCHES))
        return f"serve {match}", replace(self.settings, match=match)

    def resize(self) -> tuple[str, Settings]:
        capacity = self.other_than(self.settings.capacity, CAPACITIES)
        return f"set flow-capacity {capacity}", replace(self.settings, capacity=capacity)

    def bound(self) -> tuple[str, Settings]:
        return f"turn max-load {'off' if self.settings.max_load else 'on'}", replace(
            self.settings, max_load=not self.settings.max_load)

    def in_use(self) -> list[int]:
        return sorted(set(self.settings.weights) - self.settings.draining)

    def other_than(self, present: T, choices: Sequence[T]) -> T:
        return self.random.choice([choice for choice in choices if choice != present])

    def apply(self) -> None:
        config = self.settings.config(self.lab)
        try:
            self.daemon.apply(config)
        except ApiError as error:
            if "overfill a bucket" not in str(error):
                raise
            self.say("    the entries do not fit that flow-capacity, so the old one stays")
            config["flow-capacity"] = self.daemon.status()["flows"]["capacity"]
            self.daemon.apply(config)

    # Upsets, which come between faults and in the middle of them.

    def change(self) -> None:
        description, self.settings = next(self.changes)()
        self.say(f"    {description}")
        self.apply()

    def restart(self) -> None:
        self.say("    restart")
        self.daemon.restart()

    def kill(self) -> None:
        self.say("    kill -9")
        self.daemon.kill()
        self.linger(0, 1)
        self.daemon.start()

    def kill_in_mid_change(self) -> None:
        description, self.settings = next(self.changes)()
        delay = 0.1 * self.random.random() ** 3
        self.say(f"    {description}, with kill -9 after {delay * 1000:.1f} ms")
        with self.daemon.send("PUT", "/v1/config", self.settings.config(self.lab)):
            time.sleep(delay)
            self.daemon.kill()
        self.daemon.start()
        self.apply()

    # Faults.

    def endure(self, name: str, fault: ContextManager[None], outage: bool) -> None:
        self.say(name)
        self.attempts_may_time_out |= outage
        with fault:
            self.linger(0.1, 2.5)
            next(self.upsets)()
            self.linger(0.1, 2.5)

    def link_down(self) -> None:
        self.endure("the link goes down", faults.link_down(self.lab), outage=True)

    def silent_switch(self) -> None:
        self.endure("the switch goes silent", faults.silent_switch(self.lab), outage=True)

    def all_checks_fail(self) -> None:
        self.endure("every check fails", faults.failing_checks(self.lab), outage=False)

    def one_check_fails(self) -> None:
        self.endure("one check fails", self.one_failing(), outage=False)

    def unanswered_arp(self) -> None:
        self.say("ARP goes unanswered")
        self.attempts_may_time_out = True
        with faults.unanswered_arp(self.lab):
            self.daemon.wait_for_state("echo", "down")
            next(self.upsets)()

    def pause(self) -> None:
        description, self.settings = next(self.changes)()
        self.say(f"SIGSTOP, just after a request to {description}")
        with self.daemon.send("PUT", "/v1/config", self.settings.config(self.lab)) as request:
            self.linger(0, 0.01)
            with faults.paused(self.lab):
                self.linger(1, 4)
            request.answer()
        self.apply()

    def xdp_off(self) -> None:
        """The balancer's kernel neither has the VIP nor forwards, so it drops packets in silence.

        No kill -9 comes meanwhile: only the daemon then holds the maps, and they would go with it.
        """
        self.say("xdp off")
        self.attempts_may_time_out = True
        with faults.paused(self.lab):
            self.lab.balancer.ip("link set dev eth0 xdp off")
            self.linger(0, 1.5)
        wait_for(lambda: bool(attached(self.lab.balancer)), "the program to be attached again", 15)

    # Backgrounds, which last for a whole step.

    @contextmanager
    def flooded(self) -> Iterator[None]:
        self.say("a SYN flood begins")
        self.attempts_may_time_out = True
        self.floods += 1
        with Flood(self.lab.client, VIP[4], 60 * FLOOD_RATE, rate=FLOOD_RATE,
                   number=self.floods % 255):
            yield

    @contextmanager
    def one_failing(self) -> Iterator[None]:
        backend = self.lab.backends[self.random.choice(self.in_use())]
        self.say(f"{backend.name} fails its check")
        with faults.failing_checks(self.lab, backend):
            self.daemon.wait_for_state("echo", "down", backend.address[4])
            yield

    def step(self, fault: Callable[[], None], hold: Hold) -> None:
        timed_out = hold.report().timed_out
        self.attempts_may_time_out = False
        self.change()
        with next(self.backgrounds)():
            fault()
        self.wait_for_recovery()
        next(self.upsets)()
        hold.wait_for_new(20)
        report = hold.check()
        if report.lost:
            raise Failure("connections broke")
        if report.timed_out > timed_out and not self.attempts_may_time_out:
            raise Failure("attempts to connect timed out, though there was no outage")

    def wait_for_recovery(self) -> None:
        """Backends that drain must be back too, or one failure could run on into the next."""
        wait_for(lambda: all(backend["health"] == "up" and backend["next_hop"]
                             for backend in self.daemon.backends("echo").values()),
                 "every backend to be up again")

    def run(self, hold: Hold, seconds: float) -> int:
        """Goes on until the time is up and every fault has come. Returns the number of steps."""
        self.began = time.monotonic()
        order = self.deck(self.faults)
        for steps in itertools.count(1):
            self.step(next(order), hold)
            if steps >= len(self.faults) and time.monotonic() - self.began >= seconds:
                break
        return steps


def summary(report: HoldReport) -> str:
    return (f"{sum(report.opened.values()):,} connections, {sum(report.open.values()):,} still "
            f"open, {report.lost:,} broken; {report.timed_out:,} more attempts timed out")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__,
                                     formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=int, default=600,
                        help="the run also lasts until each fault has come once (default: 600)")
    parser.add_argument("--connections", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    arguments = parser.parse_args()
    print(f"seed {arguments.seed}", flush=True)
    with Lab(BACKENDS) as lab:
        chaos = Chaos(lab, arguments.seed)
        with Hold(lab.client, VIP[4], arguments.connections, busy=1, interval=SPEAKING_INTERVAL,
                  rate=100, churn=arguments.connections // 5, timeout=MUTE_SECONDS,
                  greeting_timeout=ATTEMPT_SECONDS, sources=addresses(CLIENTS[4], 50),
                  seconds=arguments.seconds + 600) as hold:
            try:
                if not hold.report().intact:
                    raise Failure("the first connections did not all open")
                steps = chaos.run(hold, arguments.seconds)
            except (Failure, TimeoutError, ConnectionError, ApiError) as error:
                report = hold.report()
                print("\nThe end of the daemon's log:", *lab.daemon.log().splitlines()[-60:],
                      "\nThe first faults:", *report.faults, sep="\n", flush=True)
                sys.exit(f"\nFAILED with seed {arguments.seed}: {error}\n{summary(report)}")
            report = hold.check()
    if report.lost:
        sys.exit(f"\nFAILED with seed {arguments.seed}: {report.faults}\n{summary(report)}")
    print(f"\n{steps} faults with seed {arguments.seed}: {summary(report)}")


if __name__ == "__main__":
    main()
