"""Load against the backends' echo servers, from the generator that `make lab-programs` builds.

    with Hold(lab.client, VIP[4], 10_000) as hold:
        lab.daemon.cli("backend", "drain", "echo", "192.0.2.11")
        report = hold.check()
    assert report.intact, report

Each kind runs in the background from when it is made until close(). All take:

    port      ECHO_PORT unless given
    sources   the client addresses, which take turns; see addresses()
    cpus      the CPUs that the sender visits in turn, and so those that XDP sees its flows on
    seconds   when it ends even if nobody closes it
"""
import ipaddress
import json
import subprocess
from dataclasses import dataclass
from typing import Any, Sequence, TypeVar

from .backend import ECHO_PORT
from .network import BUILD, CommandError, Host, wait_for
from .standard import NOWHERE

G = TypeVar("G", bound="_Generator")


def addresses(prefix: str, count: int, skip: int = 0) -> list[str]:
    """Some addresses in a prefix: addresses(CLIENTS[4], 100)."""
    network = ipaddress.ip_network(prefix)
    return [str(network[1 + skip + index]) for index in range(count)]


class _Generator:
    def __init__(self, host: Host, mode: str, address: str, settings: dict[str, float], *,
                 port: int = ECHO_PORT, sources: Sequence[str] = (), cpus: Sequence[int] = (),
                 seconds: int = 600) -> None:
        common = {"address": address, "port": port, "sources": sources, "cpus": cpus,
                  "seconds": seconds}
        self.process = host.spawn(BUILD / "tests/traffic", mode, json.dumps({**common, **settings}),
                                  stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._read()

    def close(self) -> None:
        self.process.communicate(timeout=60)

    def __enter__(self: G) -> G:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _ask(self, command: str) -> Any:
        if self.process.poll() is None:
            print(command, file=self.process.stdin, flush=True)
        return self._read()

    def _read(self) -> Any:
        assert self.process.stdout
        if not (line := self.process.stdout.readline()):
            raise CommandError(f"traffic ended, status {self.process.wait()}\n{self.process.log()}")
        return json.loads(line)


@dataclass
class HoldReport:
    """Counts since the start. The mappings go by backend name and leave zeros out."""

    open: dict[str, int]
    opened: dict[str, int]
    broken: dict[str, int]  # reset, closed or mute after the backend had greeted them
    failed: int             # never got as far as the greeting
    timed_out: int          # those of the failed that got no answer, as opposed to a reset
    echoes: int
    faults: list[str]       # the first few of the broken and the failed, in words

    @property
    def intact(self) -> bool:
        return not self.broken and not self.failed

    @property
    def lost(self) -> int:
        """The broken and the failed, but for attempts that timed out, as some must in an outage."""
        return sum(self.broken.values()) + self.failed - self.timed_out


class Hold(_Generator):
    """TCP connections. Making it returns once `count` of them are open, or have failed.

    busy      the share that have something echoed every `interval` seconds; the others are
              silent until check()
    rate      further connections that open each second, and are checked before they close
    churn     room for those: about half of it is in use, so they live churn / rate / 2 seconds
              on average
    timeout   the seconds without an answer after which a connection counts as broken
    greeting_timeout    the same for an attempt to connect, if it differs
    """

    def __init__(self, host: Host, address: str, count: int, *, busy: float = 0.1,
                 interval: float = 0.25, rate: float = 300, churn: int = 1000, timeout: int = 30,
                 greeting_timeout: int = 0, **common: Any) -> None:
        super().__init__(host, "hold", address, {
            "count": count, "busy": busy, "interval": interval, "rate": rate, "churn": churn,
            "timeout": timeout, "greeting_timeout": greeting_timeout or timeout}, **common)

    def report(self) -> HoldReport:
        """What is known so far. A silent connection may be broken without showing it."""
        return HoldReport(**self._ask("report"))

    def check(self) -> HoldReport:
        """Has every open connection echo something, and reports. Then the traffic goes on."""
        return HoldReport(**self._ask("check"))

    def wait_for_new(self, count: int) -> None:
        """Returns once so many more connections have opened."""
        goal = sum(self.report().opened.values()) + count
        wait_for(lambda: sum(self.report().opened.values()) >= goal, f"{count} new connections")


@dataclass
class NumberedReport:
    """Counts since the start. The mappings go by backend name."""

    sent: int                 # when the report was asked for; numbers begin at 0
    lost: int
    unexpected: int           # answers that came twice, or after the timeout
    moves: int                # times that a flow's answer came from another backend than its last
    answered: dict[str, int]
    last: dict[str, int]      # the highest number that each has answered


class Numbered(_Generator):
    """Numbered UDP datagrams, `rate` a second over `flows` sockets, each sent only once.

    One that has no answer after `timeout` seconds is lost, and holds up the sender until then.
    Making it returns once every flow has been used.
    """

    def __init__(self, host: Host, address: str, *, flows: int = 256, rate: float = 5000,
                 timeout: float = 10, **common: Any) -> None:
        super().__init__(host, "numbered", address,
                         {"flows": flows, "rate": rate, "timeout": timeout}, **common)

    def report(self) -> NumberedReport:
        """Waits until all that was sent before this call is answered or lost."""
        return NumberedReport(**self._ask("report"))

    def wait_for_more(self, count: int) -> NumberedReport:
        """Reports once so many more have been sent."""
        goal = self.report().sent + count
        wait_for(lambda: self.report().sent >= goal, f"{count} more datagrams")
        return self.report()


class Flood(_Generator):
    """`count` SYNs, `rate` a second, from addresses in NOWHERE, whose answers the router discards.

    Floods that run at once need different numbers, to be of different flows.
    """

    def __init__(self, host: Host, address: str, count: int, *, rate: float = 10_000,
                 number: int = 0, **common: Any) -> None:
        self.count = count
        sources = addresses(NOWHERE[ipaddress.ip_address(address).version], 256, 256 * number)
        super().__init__(host, "flood", address, {"count": count, "rate": rate}, sources=sources,
                         **common)

    def sent(self) -> int:
        return int(self._ask("report")["sent"])

    def wait(self) -> None:
        wait_for(lambda: self.sent() == self.count, "the end of the flood", 120)
