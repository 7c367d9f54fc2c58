"""Hosts (network namespaces), the links between them and the processes in them."""
import ctypes
import fcntl
import itertools
import json
import os
import shlex
import signal
import socket
import struct
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Callable, Iterator, Optional, Sequence, TypeVar

ROOT = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("SHUNT_BUILD", ROOT / "build")).resolve()
REMOVE = Path(__file__).resolve().with_name("remove")

CLONE_NEWNET = 0x40000000
SIOCETHTOOL = 0x8946
ETHTOOL_STXCSUM = 0x17
ETHTOOL_SGRO = 0x2C

T = TypeVar("T")
N = TypeVar("N", bound="Network")

_libc = ctypes.CDLL(None, use_errno=True)
_networks = itertools.count(1)
# The kernel reports a veth's carrier up to a second late if both ends have the same index.
_indexes = itertools.count(1000)


class CommandError(Exception):
    """A command failed. The message has its output."""


def wait_for(condition: Callable[[], Optional[T]], what: str = "a condition",
             timeout: float = 30) -> T:
    """Polls until condition() is true and returns its value, or raises TimeoutError."""
    deadline = time.monotonic() + timeout
    pause = 0.002
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.1)
    return value


def run(*command: object, check: bool = True, timeout: float = 60,
        **options: Any) -> "subprocess.CompletedProcess[str]":
    """Runs a command to its end and captures its output. Options go to subprocess.run()."""
    words = [str(word) for word in command]
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    result = subprocess.run(words, capture_output=True, text=True, errors="replace",
                            timeout=timeout, **options)
    if check and result.returncode:
        raise CommandError(f"{shlex.join(words)}: status {result.returncode}\n"
                           f"{options.get('input', '')}{result.stdout}{result.stderr}")
    return result


class Process(subprocess.Popen[str]):
    """A background process. Its output goes to a log file, unless stdout= says otherwise."""

    def __init__(self, command: Sequence[object], log_path: Path, **options: Any) -> None:
        self.log_path = log_path
        with log_path.open("a") as log:
            # In a session of its own, Ctrl-C does not reach it before the lab's clean-up does.
            options = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log,
                       "text": True, "start_new_session": True, **options}
            super().__init__([str(word) for word in command], **options)

    def log(self) -> str:
        return self.log_path.read_text(errors="replace")

    def stop(self, how: int = signal.SIGTERM) -> int:
        """Signals the process, waits for it and returns its status."""
        self.send_signal(how)
        return self.wait(60)

    def wait_until(self, ready: Callable[[], object], what: str) -> None:
        """Like wait_for(), but fails at once, with the log, if the process ends."""
        def alive_and_ready() -> object:
            if self.poll() is not None:
                raise CommandError(f"waiting for {what}: status {self.returncode}\n{self.log()}")
            return ready()

        wait_for(alive_and_ready, what, 60)


class Network:
    """Owns hosts and a directory, and removes them at close() or at the end of a `with` block.

    A janitor process does the removal when its pipe closes, so it also follows a kill -9.
    """

    def __init__(self) -> None:
        self.name = f"shunt{os.getpid()}-{next(_networks)}"
        self.directory = Path(tempfile.mkdtemp(prefix=f"{self.name}-"))
        self.directory.chmod(0o755)
        (self.directory / "namespaces").touch()
        self.processes: list[Process] = []
        self._janitor = subprocess.Popen(
            ["sh", "-c", 'read -r keep || exec "$0" "$1"', REMOVE, self.directory],
            stdin=subprocess.PIPE, start_new_session=True)

    def host(self, name: str, forwarding: bool = False) -> "Host":
        return Host(self, name, forwarding)

    def keep(self) -> str:
        """Leaves everything running for good. Returns the command that removes it."""
        self._janitor.communicate(b"keep\n")
        self.processes.clear()
        return shlex.join([os.path.relpath(REMOVE), str(self.directory)])

    def close(self) -> None:
        for process in self.processes:
            process.kill()
        for process in self.processes:
            process.wait()
        if self._janitor.returncode is None:
            self._janitor.communicate()

    def __enter__(self: N) -> N:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Host:
    """A network namespace with loopback up, no duplicate address detection and no rp_filter."""

    def __init__(self, network: Network, name: str, forwarding: bool = False) -> None:
        self.network = network
        self.name = name
        self.namespace = f"{network.name}-{name}"
        self.directory = network.directory / name
        self.directory.mkdir()
        with (network.directory / "namespaces").open("a") as names:
            print(self.namespace, file=names)
        run("ip", "netns", "add", self.namespace)
        for scope in "all", "default":
            self.sysctl(f"net.ipv6.conf.{scope}.accept_dad", 0)
            self.sysctl(f"net.ipv4.conf.{scope}.rp_filter", 0)
            self.sysctl(f"net.ipv4.conf.{scope}.send_redirects", 0)
        self.sysctl("net.ipv4.ip_forward", int(forwarding))
        self.sysctl("net.ipv6.conf.all.forwarding", int(forwarding))
        self.ip("link set lo up")

    def run(self, *command: object, **options: Any) -> "subprocess.CompletedProcess[str]":
        """Runs a command here. Raises CommandError if it fails, unless check=False."""
        return run("ip", "netns", "exec", self.namespace, *command, **options)

    def spawn(self, *command: object, log: Optional[Path] = None, **options: Any) -> Process:
        """Starts a command here. It is killed with the network. Options go to Popen."""
        name = f"{Path(str(command[0])).name}-{len(self.network.processes)}.log"
        process = Process(["ip", "netns", "exec", self.namespace, *command],
                          log or self.directory / name, **options)
        self.network.processes.append(process)
        return process

    def ip(self, *lines: str) -> None:
        """Runs `ip` commands in one batch: host.ip("link set eth0 up", "route add ...")."""
        with self.entered():
            run("ip", "-batch", "-", input="".join(f"{line}\n" for line in lines))

    def ip_json(self, line: str) -> Any:
        """What one `ip` command shows: host.ip_json("-6 route show table 100")."""
        with self.entered():
            return json.loads(run("ip", "-json", "-details", *line.split()).stdout or "[]")

    def link(self, interface: str = "eth0") -> Any:
        """`ip link show`, with "address" (the MAC), "ifindex", "mtu" and perhaps "xdp"."""
        return self.ip_json(f"link show dev {interface}")[0]

    def configure(self, interface: str, *addresses: str, gateways: Sequence[str] = ()) -> None:
        """Adds addresses, each with its prefix length, and default routes."""
        self.ip(*(f"address add {address} dev {interface}{' nodad' * (':' in address)}"
                  for address in addresses),
                *(f"route add default via {gateway} dev {interface}" for gateway in gateways))

    def bridge(self, name: str = "br0", mtu: int = 1500) -> None:
        """Adds a plain switch. veth(..., bridge=name) plugs hosts into it."""
        for family in "ip", "ip6", "arp":
            with suppress(FileNotFoundError):
                self.sysctl(f"net.bridge.bridge-nf-call-{family}tables", 0)
        # Without an address of its own, a bridge changes it as ports come and go.
        index = next(_indexes)
        self.ip(f"link add {name} index {index} address {_mac(index)} mtu {mtu} up "
                "type bridge mcast_snooping 0")

    def sysctl(self, name: str, value: object = None) -> str:
        """Reads one of this host's net.* settings, after writing it if a value is given."""
        if not name.startswith("net."):
            raise ValueError(f"{name} does not belong to a network namespace")
        path = Path("/proc/sys", name.replace(".", "/"))
        with self.entered():
            if value is not None:
                path.write_text(str(value))
            return path.read_text().strip()

    def offload(self, interface: str, tx: Optional[bool] = None,
                gro: Optional[bool] = None) -> None:
        """Does what `ethtool -K INTERFACE tx on|off gro on|off` does, without a process."""
        with self.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
            for command, value in (ETHTOOL_STXCSUM, tx), (ETHTOOL_SGRO, gro):
                if value is not None:
                    data = (ctypes.c_uint32 * 2)(command, value)
                    request = struct.pack("16sP16x", interface.encode(), ctypes.addressof(data))
                    fcntl.ioctl(handle, SIOCETHTOOL, request)

    def listens(self, port: int) -> bool:
        """Whether a TCP socket listens on the port."""
        with self.entered():
            return bool(run("ss", "-Hltn", f"sport = :{port}").stdout)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Moves the calling thread here for a `with` block. Sockets made in it stay here."""
        with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{self.namespace}") as here:
            try:
                _setns(here.fileno())
                yield
            finally:
                _setns(home.fileno())

    def socket(self, family: int = socket.AF_INET, kind: int = socket.SOCK_STREAM,
               protocol: int = 0, timeout: float = 10) -> socket.socket:
        """A socket of this host's, for use from any thread."""
        with self.entered():
            made = socket.socket(family, kind, protocol)
        made.settimeout(timeout)
        return made


def veth(host: Host, name: str, peer: Host, peer_name: str, *, bridge: Optional[str] = None,
         mtu: int = 1500, xdp: bool = False, queues: int = 1) -> None:
    """Joins two hosts with a veth pair, and makes the peer's end a port of `bridge` if given.

    Checksum offload is off, and segmentation offload with it, so frames are as on a wire.
    xdp=True readies the link for native XDP at the first host's end: a veth takes the frames
    that XDP sends only if it has GRO on.
    """
    def end(name: str) -> str:
        index = next(_indexes)
        return (f"name {name} index {index} address {_mac(index)} mtu {mtu} "
                f"numtxqueues {queues} numrxqueues {queues}")

    host.ip(f"link add {end(name)} up type veth peer {end(peer_name)} netns {peer.namespace}")
    host.offload(name, tx=False)
    peer.ip(f"link set {peer_name} {f'master {bridge}' if bridge else ''} up")
    # GRO makes a veth a target for XDP_REDIRECT only if the link is up when it is switched on.
    peer.offload(peer_name, tx=False, gro=xdp)
    for owner, interface in (host, name), (peer, bridge or peer_name):
        wait_for(lambda: owner.link(interface)["operstate"] in ("UP", "UNKNOWN"),
                 f"a carrier on {interface} of {owner.name}")


def _mac(index: int) -> str:
    return "02:00:" + index.to_bytes(4, "big").hex(":")


def _setns(descriptor: int) -> None:
    if _libc.setns(descriptor, CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "cannot enter a network namespace")
