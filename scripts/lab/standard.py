"""The standard lab. Every link has both families, and no host has a way out.

    client   eth0  203.0.113.7  2001:db8:1::7     it may also bind any address in CLIENTS
              |
             wan   203.0.113.1  2001:db8:1::1
    router                                        routes VIPS to the balancer, discards NOWHERE
             br0   192.0.2.1    2001:db8:2::1     each port is named after the host on it
              |
       +------+-----------+------------------+-- ...
      eth0               eth0               eth0
    balancer           backend1           backend2
    192.0.2.2          192.0.2.11         192.0.2.12
    2001:db8:2::2      2001:db8:2::11     2001:db8:2::12
                       VIP on loopback: 198.51.100.1 and 2001:db8:100::1

Each constant maps the family, 4 or 6, to an address or a prefix.
"""
from typing import Any, Collection, Iterable, Mapping, Optional

from .backend import ECHO_PORT, HTTP_PORT, Backend
from .daemon import Daemon
from .network import BUILD, Host, Network, veth

CLIENT = {4: "203.0.113.7", 6: "2001:db8:1::7"}
CLIENT_GATEWAY = {4: "203.0.113.1", 6: "2001:db8:1::1"}
CLIENTS = {4: "198.18.0.0/16", 6: "2001:db8:18::/64"}
NOWHERE = {4: "198.19.0.0/16", 6: "2001:db8:19::/64"}
LAN = {4: "192.0.2.0/24", 6: "2001:db8:2::/64"}
ROUTER = {4: "192.0.2.1", 6: "2001:db8:2::1"}
BALANCER = {4: "192.0.2.2", 6: "2001:db8:2::2"}
VIPS = {4: "198.51.100.0/24", 6: "2001:db8:100::/64"}
VIP = {4: "198.51.100.1", 6: "2001:db8:100::1"}


class Lab(Network):
    """The standard lab, with `daemon` ready to be started on the balancer.

    backends    how many there are at first; add_backend() makes more
    servers     what runs on each (see Backend); () for nothing
    host_up     whether `shunt host up` gives each the VIPs and decapsulation
    mtu         of the balancer's and the backends' links
    client_mtu  of the client's link, if it differs
    queues      of the balancer's link; with two, XDP can run on two CPUs at once
    """

    def __init__(self, backends: int = 4, *, servers: Collection[str] = ("nginx", "echo"),
                 host_up: bool = True, mtu: int = 1500, client_mtu: Optional[int] = None,
                 queues: int = 1) -> None:
        super().__init__()
        self.mtu = mtu
        self.backends: list[Backend] = []
        self._servers = servers
        self._host_up = host_up
        try:
            self.router = self._make_router()
            self.client = self._make_client(client_mtu or mtu)
            self.balancer = self.host("balancer")
            self.plug(self.balancer, BALANCER, xdp=True, queues=queues)
            self.router.ip(*(f"route add {VIPS[f]} via {BALANCER[f]}" for f in (4, 6)))
            self.daemon = Daemon(self.balancer)
            for _ in range(backends):
                self.add_backend()
        except BaseException:
            self.close()
            raise

    @property
    def names(self) -> set[str]:
        """What the backends call themselves in their answers."""
        return {backend.name for backend in self.backends}

    def backend_at(self, address: str) -> Backend:
        return next(backend for backend in self.backends if address in backend.address.values())

    def plug(self, host: Host, address: Mapping[int, str], **options: Any) -> None:
        """Joins a host's eth0 to the bridge, with default routes. Options go to veth()."""
        veth(host, "eth0", self.router, host.name, bridge="br0", mtu=self.mtu, **options)
        host.configure("eth0", *_on_link(address), gateways=list(ROUTER.values()))

    def add_backend(self) -> Backend:
        number = len(self.backends) + 1
        backend = Backend(self, f"backend{number}",
                          {4: f"192.0.2.{10 + number}", 6: f"2001:db8:2::{10 + number}"})
        self.plug(backend, backend.address)
        if self._host_up:
            backend.shunt_host("up", *VIP.values(), "--from", BALANCER[4] + "/32",
                               "--from", BALANCER[6] + "/128", "--interface", "eth0")
        backend.start(self._servers)
        self.backends.append(backend)
        return backend

    def attach(self) -> None:
        """Attaches the balancer's program with `ip`, in native mode, for a daemon to adopt."""
        self.balancer.run("ip", "link", "set", "dev", "eth0", "xdpdrv",
                          "obj", BUILD / "shunt.bpf.o", "sec", "xdp")

    def service(self, family: int = 4, port: object = HTTP_PORT, protocol: str = "tcp", *,
                backends: Optional[Iterable[Backend]] = None, outer: Optional[int] = None,
                **keys: Any) -> dict[str, Any]:
        """The config of a service on VIP[family], by default with every backend.

        `outer` is the family of the backends' addresses, if it differs. Other config keys are
        spelt with _ for -: lab.service(6, ECHO_PORT, "udp", forward="gue", idle_timeout="1s").
        """
        members = self.backends if backends is None else backends
        return {"address": VIP[family], "port": port, "protocol": protocol,
                "backends": [backend.address[outer or family] for backend in members],
                **_dashed(keys)}

    def echo_service(self, protocol: str = "tcp", family: int = 4, members: int = 4,
                     **keys: Any) -> dict[str, Any]:
        """The config of a service for the echo servers of the first few backends."""
        return self.service(family, ECHO_PORT, protocol, backends=self.backends[:members], **keys)

    def config(self, top: Optional[Mapping[str, Any]] = None, /,
               **services: Mapping[str, Any]) -> dict[str, Any]:
        """A whole config: lab.config({"flow-capacity": 1024}, web=lab.service())."""
        return {"interfaces": ["eth0"], "hash-seed": "lab", **(top or {}), "services": services}

    def _make_router(self) -> Host:
        router = self.host("router", forwarding=True)
        router.bridge("br0", self.mtu)
        router.configure("br0", *_on_link(ROUTER))
        router.ip(*(f"route add blackhole {prefix}" for prefix in NOWHERE.values()))
        return router

    def _make_client(self, mtu: int) -> Host:
        client = self.host("client")
        veth(client, "eth0", self.router, "wan", mtu=mtu)
        client.configure("eth0", *_on_link(CLIENT), gateways=list(CLIENT_GATEWAY.values()))
        client.ip(*(f"route add local {prefix} dev lo" for prefix in CLIENTS.values()))
        client.sysctl("net.ipv6.ip_nonlocal_bind", 1)
        self.router.configure("wan", *_on_link(CLIENT_GATEWAY))
        self.router.ip(*(f"route add {CLIENTS[f]} via {CLIENT[f]}" for f in (4, 6)))
        return client


def _on_link(address: Mapping[int, str]) -> list[str]:
    return [f"{text}/{24 if family == 4 else 64}" for family, text in address.items()]


def _dashed(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {key.replace("_", "-"): value for key, value in keys.items()}
