"""A server's reset does not pass the balancer, so the entry of its connection stays behind."""
import socket
import struct
from contextlib import ExitStack
from select import select

import pytest

from lab import ECHO_PORT, VIP, Connection

PORTS = range(20000, 20100)


def test_a_drained_backend_gets_no_connection_from_a_port_that_it_reset(make_lab):
    lab = make_lab(2, servers=())
    old, new = lab.backends
    with ExitStack() as stack:
        servers = {stack.enter_context(backend.socket()): backend for backend in lab.backends}
        for server in servers:
            server.bind(("", ECHO_PORT))
            server.listen()

        def connect_and_be_reset(port):
            with Connection(lab.client, VIP[4], source_port=port) as client:
                [server], _, _ = select(list(servers), [], [], 10)
                with server.accept()[0] as accepted:
                    accepted.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER,
                                        struct.pack("ii", True, 0))
                with pytest.raises(ConnectionResetError):
                    client.socket.recv(1)
            return servers[server].name

        lab.daemon.start(lab.config(echo=lab.echo_service(members=1)))
        assert connect_and_be_reset(PORTS.stop) == old.name
        lab.daemon.add_backend("echo", new.address[4])
        assert {connect_and_be_reset(port) for port in PORTS} == lab.names
        lab.daemon.set_backend("echo", new.address[4], drain=True)
        assert [port for port in PORTS if connect_and_be_reset(port) == new.name] == []
