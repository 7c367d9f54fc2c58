"""A host with servers that say who they are."""
import signal
import subprocess
from typing import Any, Collection, Mapping

from .network import BUILD, Host, Network, Process

HTTP_PORT = 80
ECHO_PORT = 7

NGINX_CONFIG = """
daemon off;
master_process off;
user root;
pid nginx.pid;
events {{ worker_connections 4096; }}
http {{
    access_log off;
    client_max_body_size 0;
    client_body_temp_path temp;
    fastcgi_temp_path temp;
    proxy_temp_path temp;
    scgi_temp_path temp;
    uwsgi_temp_path temp;
    server {{
        listen [::]:{port} ipv6only=off backlog=4096;
        root {directory};
        location / {{ return 200 "{name}\\n"; }}
        location = /brief {{ keepalive_requests 20; return 200 "{name}\\n"; }}
        location = /client {{ return 200 "$remote_addr\\n"; }}
        location = /healthz {{
            if (-f $document_root/sick) {{ return 503; }}
            return 200 "ok\\n";
        }}
        location /files/ {{ dav_methods PUT; }}
    }}
}}
"""


class Backend(Host):
    """A host whose servers listen on all its addresses, in both families.

    "nginx", on HTTP_PORT:
        /           the backend's name and a newline
        /brief      the same, but a connection is closed after 20 requests
        /client     the client's address as the backend sees it (IPv4 as ::ffff:a.b.c.d)
        /healthz    200, or 503 after set_healthy(False)
        /files/X    GET and PUT of the file X in the directory `files`
    "echo", on ECHO_PORT (built by `make lab-programs`):
        TCP         sends the name and a newline, then whatever it receives
        UDP         answers with the name, a newline and the datagram

    `address` maps 4 and 6 to its own addresses. The caller links and configures it.
    """

    def __init__(self, network: Network, name: str, address: Mapping[int, str]) -> None:
        super().__init__(network, name)
        self.address = address
        self.servers: dict[str, Process] = {}
        self.files = self.directory / "files"
        self.files.mkdir()

    def shunt_host(self, *arguments: object, **options: Any) -> "subprocess.CompletedProcess[str]":
        """Runs `shunt host ARGUMENTS` here."""
        return self.run(BUILD / "shunt", "host", *arguments, **options)

    def start(self, servers: Collection[str] = ("nginx", "echo")) -> None:
        """Starts servers and waits until they listen."""
        config = self.directory / "nginx.conf"
        config.write_text(NGINX_CONFIG.format(name=self.name, port=HTTP_PORT,
                                              directory=self.directory))
        known: dict[str, tuple[int, list[object]]] = {
            "nginx": (HTTP_PORT, ["nginx", "-e", "stderr", "-p", self.directory, "-c", config]),
            "echo": (ECHO_PORT, [BUILD / "tests/echo", self.name, ECHO_PORT]),
        }
        for server in servers:
            self.servers[server] = self.spawn(*known[server][1])
        for server in servers:
            self.servers[server].wait_until(lambda: self.listens(known[server][0]),
                                            f"{server} on {self.name}")

    def stop(self, how: int = signal.SIGTERM) -> None:
        """Ends all its servers."""
        while self.servers:
            self.servers.popitem()[1].stop(how)

    def set_healthy(self, healthy: bool) -> None:
        if healthy:
            (self.directory / "sick").unlink(missing_ok=True)
        else:
            (self.directory / "sick").touch()
