"""The smallest lab for health checks and the API, and servers that do as a test says.

    balancer  eth0 ----- eth0  backend     it also has every address in MANY, and discards SILENT
    192.0.2.2                  192.0.2.11
"""
import itertools
import os
import socket
import threading
from contextlib import contextmanager, suppress

from lab import BALANCER, Backend, Daemon, Network, veth, wait_for

BACKEND = {4: "192.0.2.11", 6: "2001:db8:2::11"}
MANY = "198.18.0.0/16"
SILENT = "198.19.0.0/16"
EMPTY = {"interfaces": ["eth0"], "services": {}}


class Pair(Network):
    def __init__(self):
        super().__init__()
        self.balancer, self.backend = self.host("balancer"), Backend(self, "backend", BACKEND)
        veth(self.balancer, "eth0", self.backend, "eth0", xdp=True)
        self.balancer.configure("eth0", f"{BALANCER[4]}/24", f"{BALANCER[6]}/64")
        self.backend.configure("eth0", f"{BACKEND[4]}/24", f"{BACKEND[6]}/64")
        self.balancer.ip(*(f"route add {prefix} via {BACKEND[4]}" for prefix in (MANY, SILENT)))
        self.backend.ip(f"route add local {MANY} dev lo")
        self.daemon = Daemon(self.balancer)
        self._numbers = itertools.count(1)

    def service(self, health, backends=(BACKEND[4],)):
        """A service's config, on a port of its own."""
        return {"address": "198.51.100.1", "port": next(self._numbers), "protocol": "tcp",
                "forward": "ipip", "table-size": 4099, "health": health, "backends": list(backends)}

    def add(self, health, backends=(BACKEND[4],)):
        """Adds such a service and returns its name."""
        service = self.service(health, backends)
        name = f"service{service['port']}"
        self.daemon.api("POST", "/v1/services", {"name": name, **service})
        return name

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.daemon.pid}/fd"))

    def figure(self, name):
        """A number from the daemon's /proc/PID/status."""
        with open(f"/proc/{self.daemon.pid}/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith(f"{name}:"))

    def sleeps(self):
        """How often the daemon has gone to sleep. One that spins never does."""
        return self.figure("voluntary_ctxt_switches")


def wait_for_health(daemon, service, wanted):
    """Waits until the backends' `health` is as `wanted`, a list in the config's order."""
    wait_for(lambda: [one["health"] for one in daemon.service(service)["backends"]] == wanted,
             f"the health of {service} to be {wanted}")


@contextmanager
def server(host, handle, kind=socket.SOCK_STREAM):
    """Serves on every address of the host, and yields the port.

    TCP: handle(connection) is called for one connection after the other; those that it returns
    are left open. UDP: what handle(datagram) returns is the reply, unless that is None.
    """
    def step():
        if kind == socket.SOCK_DGRAM:
            datagram, peer = listener.recvfrom(65536)
            if (reply := handle(datagram)) is not None:
                listener.sendto(reply, peer)
            return
        with listener.accept()[0] as connection:
            connection.settimeout(10)
            if handle(connection):
                kept.append(socket.socket(fileno=connection.detach()))

    def serve():
        while not ending.is_set():
            with suppress(OSError):
                step()

    kept, ending = [], threading.Event()
    with host.socket(socket.AF_INET6, kind) as listener:
        listener.setblocking(True)
        listener.bind(("::", 0))
        if kind == socket.SOCK_STREAM:
            listener.listen(4096)
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield listener.getsockname()[1]
        finally:
            ending.set()
            with suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)
            thread.join()
            for connection in kept:
                connection.close()


def read_request(connection):
    """The lines of a request without a body."""
    with connection.makefile("rb") as stream:
        lines = iter(lambda: stream.readline().decode().strip(), "")
        return list(lines)


def response(status):
    return f"HTTP/1.1 {status} Whatever\r\nContent-Length: 2\r\n\r\nok".encode()


def answering(reply, requests=None, then_hang=False):
    """A handler that sends these bytes, and adds each request to a list if given one."""
    def handle(connection):
        request = read_request(connection)
        if requests is not None:
            requests.append(request)
        connection.sendall(reply)
        return then_hang

    return handle
