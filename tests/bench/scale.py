"""`make bench-scale`: what changes, reads and memory cost with hundreds and thousands of services.
"""
import argparse
import ctypes
import json
import select
import socket
import statistics
import time
from pathlib import Path
from typing import Any, Callable

import libbpf
from contenders import Balancer, backends, service, vips
from lab import BUILD, Daemon, Lab, Network, kernel
from lab.failover import Failover, bulk_services

MOST_SERVICES = 8000
SHARING = 200
SHARED = "198.19.255.1"


def services_of(count: int, weight: int = 1) -> dict[str, Any]:
    """Ten backends each, all different."""
    def members(number: int) -> list[Any]:
        first, *others = backends(10, 10 * number)
        return [{"address": first, "weight": weight}, *others]

    return {f"s{number}": service(vip, backends=members(number))
            for number, vip in enumerate(vips("198.18.0.1", count))}


def document(services: dict[str, Any]) -> bytes:
    return json.dumps({"interfaces": ["eth0"], "services": services}).encode()


def send(daemon: Daemon, method: str, path: str, body: bytes = b"") -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    connection.connect(str(daemon.socket_path))
    connection.sendall(f"{method} {path} HTTP/1.0\r\nContent-Length: {len(body)}\r\n\r\n".encode()
                       + body)
    return connection


def receive(connection: socket.socket, status: bytes = b"200") -> bytes:
    with connection, connection.makefile("rb") as stream:
        head, body = stream.read().split(b"\r\n\r\n", 1)
    if head.split()[1] != status:
        raise RuntimeError(body.decode())
    return body


def milliseconds(action: Callable[[], object], times: int = 1) -> float:
    def once() -> float:
        start = time.perf_counter()
        action()
        return (time.perf_counter() - start) * 1000
    return statistics.median(once() for _ in range(times))


class Tables:
    """Watches the kernel for a service's table to be replaced. Services get ids in name order."""

    def __init__(self, balancer: Balancer, names: list[str]) -> None:
        self.maps = kernel.maps(balancer.host)
        self.outer = [libbpf.call("bpf_map_get_fd_by_id", self.maps[name]["id"])
                      for name in ("odd_tables", "tables")]
        self.ids = {name: number for number, name in enumerate(sorted(names), 1)}

    def of(self, name: str) -> bytes:
        try:
            return libbpf.lookup(self.outer[0], libbpf.u32(self.ids[name]), 4)
        except FileNotFoundError:
            return libbpf.lookup(self.outer[1], libbpf.u32(self.ids[name]), 4)

    def kernel_mb(self, balancer: Balancer) -> float:
        """The kernel's own account of every map that the program can reach."""
        ours = {each["id"] for each in self.maps.values()} | {*kernel.inner_map_ids(balancer.host)}
        return float(sum(each["bytes_memlock"] for each in kernel.bpftool("map", "show")
                         if each["id"] in ours)) / 1e6


def fill_ms(addresses: list[str]) -> float:
    """The algorithm alone, in libshunt."""
    class Node(ctypes.Structure):
        _fields_ = [("name", ctypes.c_char_p), ("weight", ctypes.c_uint32)]

    fill = ctypes.CDLL(str(BUILD / "libshunt.so")).shunt_fill_table
    nodes = (Node * len(addresses))(*(Node(name.encode(), 1) for name in addresses))
    slots, error = (ctypes.c_uint32 * 65537)(), ctypes.create_string_buffer(256)
    return milliseconds(lambda: fill(nodes, ctypes.c_size_t(len(nodes)), bytes(12), slots, error),
                        21)


def one_change(daemon: Daemon, tables: Tables, name: str, address: str) -> dict[str, float]:
    """From sending a drain or an enable until the kernel has another table."""
    samples = []
    for number in range(20):
        time.sleep(0.45)  # for the last change's table to be made compact
        before, start = tables.of(name), time.perf_counter()
        connection = send(daemon, "PATCH", f"/v1/services/{name}/backends/{address}",
                          json.dumps({"drain": not number % 2}).encode())
        while tables.of(name) == before and time.perf_counter() < start + 10:
            pass
        effect = (time.perf_counter() - start) * 1000
        answer = json.loads(receive(connection))
        samples.append((answer["build_us"] / 1000, effect - answer["save_us"] / 1000,
                        answer["save_us"] / 1000, (time.perf_counter() - start) * 1000))
    return dict(zip(("change: building its table, ms", "change: in force, save aside, ms",
                     "change: saving, ms", "change: answered, ms"),
                    map(statistics.median, zip(*samples))))


def question_ms(daemon: Daemon) -> float:
    """How long a small request takes."""
    path = "/v1/which?source=203.0.113.1:1&destination=198.18.0.1:80/tcp"
    return milliseconds(lambda: receive(send(daemon, "GET", path)))


def report(daemon: Daemon, path: str) -> tuple[float, float]:
    """How long a large answer takes, and the slowest small one while another is made."""
    samples = []
    for _ in range(5):
        took = milliseconds(lambda: receive(send(daemon, "GET", path)))
        time.sleep(took / 1000)  # the daemon rests after a scrape
        connection, slowest = send(daemon, "GET", path), question_ms(daemon)
        while not select.select([connection], [], [], 0.005)[0]:
            slowest = max(slowest, question_ms(daemon))
        receive(connection)
        time.sleep(took / 500)
        samples.append((took, slowest))
    return (statistics.median(took for took, _ in samples),
            statistics.median(slowest for _, slowest in samples))


def heap_mb(daemon: Daemon) -> float:
    status = Path(f"/proc/{daemon.pid}/status").read_text()
    return int(status.split("RssAnon:")[1].split()[0]) * 1024 / 1e6


def measure(services: dict[str, Any], reweighted: dict[str, Any]) -> dict[str, float]:
    with Network() as network:
        balancer = Balancer(network)
        daemon = balancer.daemon
        daemon.start(document(services), wait=False)

        def ready() -> None:
            while "is ready" not in daemon.log()[-300:]:
                assert daemon.process and daemon.process.poll() is None, daemon.log()
                time.sleep(0.01)

        def ask(method: str, path: str, body: bytes = b"") -> Callable[[], bytes]:
            return lambda: receive(send(daemon, method, path, body))

        row = {"start, ms": milliseconds(ready)}
        tables = Tables(balancer, list(services))
        row["kernel memory, MB"] = tables.kernel_mb(balancer)
        row["daemon's own memory, MB"] = heap_mb(daemon)
        for label, path in ("status", "/v1/status"), ("scrape", "/metrics"):
            row[f"{label}, ms"], row[f"{label}: others wait at most, ms"] = report(daemon, path)
        row["apply, nothing differs, ms"] = milliseconds(
            ask("PUT", "/v1/config", document(services)), 3)
        members = services["s0"]["backends"]
        row["the algorithm alone, ms"] = fill_ms(backends(len(members)))
        row.update(one_change(daemon, tables, "s0", members[1]))
        row["apply, every service differs, ms"] = milliseconds(
            ask("PUT", "/v1/config", document(reweighted)))
        return row


def shared_failure(equal: bool) -> str:
    """The route to a backend of 200 services goes, while a client keeps asking questions."""
    services = {f"s{number}": service(vip, backends=[SHARED, *backends(99, 0 if equal else number)])
                for number, vip in enumerate(vips("198.18.0.1", SHARING))}
    with Network() as network:
        balancer = Balancer(network)
        balancer.start(services)
        daemon, tables = balancer.daemon, Tables(balancer, list(services))
        waiting = {name: tables.of(name) for name in services}
        cpu = Path(f"/proc/{daemon.pid}/stat")

        def cpu_ms() -> int:
            return 10 * sum(map(int, cpu.read_text().split()[13:15]))

        balancer.host.ip(f"route add unreachable {SHARED}")
        start, cpu_before, slowest = time.perf_counter(), cpu_ms(), 0.0
        while waiting and time.perf_counter() < start + 60:
            slowest = max(slowest, question_ms(daemon))
            waiting = {name: table for name, table in waiting.items() if tables.of(name) == table}
            time.sleep(0.005)
        assert not waiting, f"{len(waiting)} tables were not rebuilt"
        return (f"A backend of {SHARING} services fails, {'equal' if equal else 'different'} sets: "
                f"rebuilt in {(time.perf_counter() - start) * 1000:.0f} ms, with "
                f"{cpu_ms() - cpu_before} ms of CPU; slowest answer meanwhile {slowest:.1f} ms")


def failover_during_apply(count: int) -> str:
    """A backend fails and recovers again and again: when idle, then all through a large apply.

    Each time runs from the change to /healthz until a UDP flow's answer shows it. Recoveries count
    too, or a stall that began during one would be missed.
    """
    with Lab(3) as lab, Failover(lab) as failover:
        def cycle() -> tuple[float, float]:
            return (milliseconds(lambda: failover.fail(300)),
                    milliseconds(lambda: failover.recover(300)))

        def describe(cycles: list[tuple[float, float]]) -> str:
            failures, recoveries = zip(*cycles)
            return (f"median {statistics.median(failures):.0f} ms, slowest {max(failures):.0f} ms "
                    f"of {len(failures)}; slowest recovery {max(recoveries):.0f} ms")

        idle = [cycle() for _ in range(20)]
        config = lab.config(watched=failover.service, **bulk_services(count - 1, 7))
        with lab.daemon.send("PUT", "/v1/config", config) as request:
            start, busy = time.perf_counter(), [cycle()]
            while not request.is_answered() and time.perf_counter() < start + 300:
                busy.append(cycle())
            status, answer = request.answer()
            took = time.perf_counter() - start
        assert status == 200, answer
    return (f"Failover when idle: {describe(idle)}\n"
            f"Failover during an apply of {count:,} services ({took:.1f} s): {describe(busy)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--services", type=int, nargs="+", default=[1, 500, 5000])
    parser.add_argument("--failover", action="store_true", help="measure only the failover times")
    arguments = parser.parse_args()
    if arguments.failover:
        print(failover_during_apply(MOST_SERVICES))
        return
    counts = arguments.services
    columns = {f"{n} x 10": measure(services_of(n), services_of(n, 2)) for n in counts}
    columns["1 x 4096"] = measure(*({"s0": service("198.18.0.1", backends=backends(4096, first))}
                                    for first in (0, 1)))
    print(f"{'services x backends':36}" + "".join(f"{name:>11}" for name in columns))
    for label in columns["1 x 4096"]:
        print(f"{label:36}" + "".join(f"{column[label]:11.2f}" for column in columns.values()))
    print(f"\n{shared_failure(False)}\n{shared_failure(True)}")
    print(f"\n{failover_during_apply(MOST_SERVICES)}")


if __name__ == "__main__":
    main()
