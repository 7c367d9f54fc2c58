"""Runs one daemon under traffic, churn and health flaps, and fails if what it holds grows."""
import argparse
import os
import re
import signal
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple, Sequence

from lab import CLIENTS, HTTP_PORT, VIP, Hold, Lab, Numbered, addresses
from lab.changes import Changes
from lab.kernel import inner_map_ids
from lab.network import run

SAMPLES = 24
STEP_SECONDS = 0.25
# At full speed, until the heap has had to hold each kind of change at its largest.
WARM_UP_CYCLES = 6
WARM_UP_SHARE = 0.02
RESIZE_CYCLES = 40  # a new flow table starts its entries' ageing afresh, so leave them time to go
STEADY = ["tcp", "udp"]
HEALTH = {"type": "http", "port": HTTP_PORT, "path": "/healthz", "interval": "200ms",
          "timeout": "5s", "rise": 1, "fall": 1}


class Sample(NamedTuple):
    heap_kb: int       # the daemon's anonymous resident memory
    descriptors: int
    bpf_handles: int   # its descriptors and mappings of BPF objects, which keep them alive
    inner_maps: int    # the tables and flow tables that the program can reach
    flow_entries: int


# An allocator's high-water mark creeps a little, and flow entries follow the traffic.
ALLOWANCE = Sample(heap_kb=256, descriptors=0, bpf_handles=0, inner_maps=0, flow_entries=1000)


def take_sample(lab: Lab) -> Sample:
    process = Path("/proc", str(lab.daemon.pid))
    heap = re.findall(r"RssAnon:\s*(\d+)", (process / "status").read_text())
    # Probes and sweeps hold descriptors for a moment, so take the least of a few looks.
    looks = [run("ls", "-l", process / "fd", check=False).stdout + (process / "maps").read_text()
             for _ in range(5)]
    return Sample(int(heap[0]), min(look.count(" -> ") for look in looks),
                  min(look.count("anon_inode:bpf") for look in looks),
                  len(inner_map_ids(lab.balancer)), lab.daemon.status()["flows"]["used"])


def grown(samples: Sequence[Sample]) -> list[str]:
    """The measures whose lowest in the last third is above their highest in the first.

    A probe or a change in progress holds a little more for a moment; a leak raises the floor.
    """
    third = len(samples) // 3
    return [name for name, values, allowance in zip(Sample._fields, zip(*samples), ALLOWANCE)
            if min(values[-third:]) > max(values[:third]) + allowance]


class Churn:
    """The steady services get changes that may break nothing. The others get all the rest."""

    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.steps = 0
        short: dict[str, Any] = {"idle_timeout": "20s"}
        lab.daemon.start(lab.config(
            tcp=lab.echo_service(forward="ipip", **short),
            udp=lab.echo_service("udp", forward="gue", **short),
            flapping=lab.echo_service("tcp", 6, health=HEALTH, max_load=1.5, **short)))
        self.changes = Changes(lab, seed=1, services=STEADY)

    def step(self) -> None:
        daemon, spare = self.lab.daemon, self.lab.backends[-1].address[6]
        cycle, phase = divmod(self.steps, 8)
        self.steps += 1
        self.changes.make_one()
        if phase in (0, 4):
            self.lab.backends[cycle % 4].set_healthy(phase == 4)
        elif phase == 1:
            daemon.add_backend("flapping", spare)
        elif phase == 2:
            daemon.api("POST", "/v1/services", {"name": "brief", **self.lab.service(health=HEALTH)})
        elif phase == 3:
            daemon.api("GET", "/metrics")
            daemon.cli("status")
        elif phase == 5:
            daemon.delete_backend("flapping", spare)
        elif phase == 6:
            daemon.api("DELETE", "/v1/services/brief")
        else:
            config = daemon.api("GET", "/v1/config")
            size = cycle if cycle < WARM_UP_CYCLES else cycle // RESIZE_CYCLES
            daemon.write_config({**config, "flow-capacity": 131072 << size % 2})
            os.kill(daemon.pid, signal.SIGHUP)
            # The reload must be over before the next change, or it would undo that.
            daemon.cli("apply", daemon.config_path)

    def run_until(self, deadline: float) -> None:
        """Ends on a whole cycle, so that every sample is of the same services."""
        while True:
            self.step()
            if self.steps % 8 == 0 and time.monotonic() >= deadline:
                return
            time.sleep(min(STEP_SECONDS, max(deadline - time.monotonic(), 0)))


def watch(lab: Lab, churn: Churn, seconds: float, count: int) -> list[Sample]:
    print(f"{'seconds':>8}{'steps':>8}" + "".join(f"{name:>13}" for name in Sample._fields))
    warm = time.monotonic() + seconds * WARM_UP_SHARE
    while churn.steps < 8 * WARM_UP_CYCLES or time.monotonic() < warm:
        churn.run_until(0)
    began = time.monotonic()
    samples = []
    for number in range(1, count + 1):
        churn.run_until(began + seconds * number / count)
        samples.append(take_sample(lab))
        print(f"{time.monotonic() - began:8.0f}{churn.steps:8}" +
              "".join(f"{value:13}" for value in samples[-1]), flush=True)
    return samples


def soak(lab: Lab, seconds: int, count: int) -> list[str]:
    """Returns what went wrong."""
    churn = Churn(lab)
    limit = int(seconds * (1 + WARM_UP_SHARE)) + 300
    light: dict[str, Any] = {"busy": 1, "interval": 4, "rate": 30, "churn": 200, "seconds": limit}
    with (Hold(lab.client, VIP[4], 1000, sources=addresses(CLIENTS[4], 50), **light) as steady,
          Hold(lab.client, VIP[6], 0, **light) as flapping,
          Numbered(lab.client, VIP[4], rate=200, seconds=limit) as udp):
        samples = watch(lab, churn, seconds, count)
        tcp, datagrams, flapped = steady.check(), udp.report(), flapping.report()
    print(f"\nsteady TCP: {sum(tcp.opened.values()):,} connections, "
          f"{sum(tcp.broken.values()) + tcp.failed} broken\n"
          f"steady UDP: {datagrams.sent:,} datagrams, {datagrams.lost} lost, "
          f"{datagrams.moves} moves\n"
          f"flapping TCP: {sum(flapped.opened.values()):,} connections, "
          f"{lab.daemon.service('flapping')['rebuilds']:,} tables")
    faults = [f"{name} grew" for name in grown(samples)] + tcp.faults
    return faults + ["UDP flows were disturbed"] * bool(datagrams.lost or datagrams.moves)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=20 * 60)
    parser.add_argument("--samples", type=int, default=SAMPLES, choices=range(3, 1000), metavar="N")
    arguments = parser.parse_args()
    with Lab(6) as lab:
        faults = soak(lab, arguments.seconds, arguments.samples)
    if faults:
        sys.exit("FAILED: " + "; ".join(faults))
    print("Nothing grew.")


if __name__ == "__main__":
    main()
