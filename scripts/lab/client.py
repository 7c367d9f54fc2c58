"""Requests to a Backend's servers, each of which tells which backend answered."""
import http.client
import socket
from typing import Optional, TypeVar

from .backend import ECHO_PORT, HTTP_PORT
from .network import Host

F = TypeVar("F", bound="_Flow")


def endpoint(address: str, port: int) -> str:
    """ADDRESS:PORT, as URLs and `shunt` want it."""
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


class _Flow:
    """A connected socket on a host. `source` and `source_port` choose its own end."""

    KIND = socket.SOCK_STREAM

    def __init__(self, host: Host, address: str, port: int = ECHO_PORT, *, source: str = "",
                 source_port: int = 0, timeout: float = 10) -> None:
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        self.socket = host.socket(family, self.KIND, timeout=timeout)
        try:
            if source_port:
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if source or source_port:
                self.socket.bind((source, source_port))
            self.socket.connect((address, port))
        except OSError:
            self.socket.close()
            raise
        self.source = endpoint(*self.socket.getsockname()[:2])

    def close(self) -> None:
        self.socket.close()

    def __enter__(self: F) -> F:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Connection(_Flow):
    """A TCP connection to the echo server."""

    _backend: Optional[str] = None

    def ask(self, data: bytes = b"hello") -> str:
        """Has data echoed and returns the backend's name. Raises OSError if that fails."""
        self.socket.sendall(data)
        with self.socket.makefile("rb") as stream:
            self._backend = self._backend or stream.readline().decode().strip()
            if stream.read(len(data)) != data:
                raise ConnectionError(f"no echo from {self._backend} for {self.source}")
        return self._backend


class UdpFlow(_Flow):
    """A UDP socket that talks to the echo server from one port."""

    KIND = socket.SOCK_DGRAM

    def ask(self, data: bytes = b"hello") -> str:
        """Has one datagram echoed and returns the backend's name. It is sent only once."""
        self.socket.send(data)
        name, _, echoed = self.socket.recv(65536).partition(b"\n")
        if echoed != data:
            raise ConnectionError(f"a wrong echo from {name!r} for {self.source}")
        return name.decode()


def http_get(host: Host, address: str, path: str = "/", port: int = HTTP_PORT, *,
             source: str = "", source_port: int = 0, timeout: float = 10) -> str:
    """The stripped body of one request on a new connection. Far cheaper than curl()."""
    connection = http.client.HTTPConnection(address, port)
    with _Flow(host, address, port, source=source, source_port=source_port,
               timeout=timeout) as flow:
        connection.sock = flow.socket
        connection.request("GET", path, headers={"Connection": "close"})
        with connection.getresponse() as response:
            body = response.read().decode().strip()
    if response.status != 200:
        raise ConnectionError(f"status {response.status} for {path}")
    return body


def curl(host: Host, address: str, path: str = "/", *options: object,
         port: int = HTTP_PORT) -> str:
    """The stripped output of curl. Raises CommandError if it fails."""
    return host.run("curl", "-q", "-fsSg", "--noproxy", "*", "--max-time", 50, *options,
                    f"http://{endpoint(address, port)}{path}").stdout.strip()
