"""A real shuntd on the links that balancer_frames.py draws, and checks of what its program does."""
import http.client
import ipaddress
import json
import socket
from collections import Counter
from contextlib import closing, contextmanager

from balancer_frames import (GATEWAY, GATEWAY_MAC, LINKS, NARROW, NARROW_MTU, ROUTED, SEED, SELF,
                             forwarded, framed, mac_of, returned, too_big)
from bpf import XDP_DROP, XDP_PASS, XDP_TX, Program
from lab import BUILD, Daemon, Network, veth, wait_for
from lab_fixtures import watched


class Rig:
    """`host` is the balancer. `wire` has the other end of each link, and is the gateway."""

    def __init__(self, network, mtu, flow_capacity, binary):
        self.flow_capacity = flow_capacity
        self.host, self.wire = network.host("balancer"), network.host("wire")
        for interface, link in LINKS.items():
            self._connect(interface, link, mtu)
        self.wire.configure("eth0", f"{GATEWAY[4]}/24")
        self.wire.ip(f"route add local {ROUTED.prefix(4)} dev lo")
        for family, gateway in GATEWAY.items():
            self.host.ip(f"neighbour replace {gateway} lladdr {GATEWAY_MAC} dev eth0",
                         f"route add {ROUTED.prefix(family)} via {gateway}",
                         f"route add {NARROW.prefix(family)} via {gateway} mtu {NARROW_MTU}")
        self.indexes = {interface: self.host.link(interface)["ifindex"] for interface in LINKS}
        self.daemon = Daemon(self.host, BUILD / binary).start(self.config())
        self.prog_id = self.daemon.status()["interfaces"][0]["prog_id"]
        self.program = Program(self.prog_id)
        self._serving = None

    def _connect(self, interface, link, mtu):
        veth(self.host, interface, self.wire, interface, mtu=mtu)
        # A veth takes redirected frames only if its GRO was switched on while it was up.
        self.wire.offload(interface, gro=True)
        self.wire.ip(f"link set {interface} address {mac_of(link.host(4, 1))}")
        self.host.ip(f"link set {interface} address {mac_of(link.host(4, 2))}",
                     *(f"neighbour add {address} lladdr {mac_of(address)} dev {interface}"
                       for family in SELF for address in link.hosts(family, 8)))
        self.host.configure(interface, *(link.prefix(family, 2) for family in SELF))

    def config(self, *services, **top):
        return {"interfaces": ["eth0"], "hash-seed": services[0].seed if services else SEED,
                "flow-capacity": self.flow_capacity, **top,
                "services": {service.name: service.config() for service in services}}

    def change(self, *services, flags=(), **top):
        """An ordinary change, which may start a handover."""
        self._serving = None
        return self.daemon.apply(self.config(*services, **top), *flags)

    def start(self, *services):
        """Runs these services alone, with no past."""
        self.change(flags=["force"])
        self.change(*services, flags=["force"])

    def serve(self, *services, **top):
        """A quicker start(), for tests that need no handover and can follow one another."""
        if self._serving != (services, top):
            self.change(*(service.having(handover=False) for service in services),
                        flags=["force"], **top)
            self._serving = services, top

    def counters(self):
        status = self.daemon.status()
        counters = {**status["drops"], **status["events"],
                    "overflows": status["flows"]["overflows"]}
        for service in status["services"]:
            for backend in service["backends"]:
                for unit in "packets", "bytes":
                    counters[service["name"], backend["address"], unit] = backend[unit]
        return counters

    @contextmanager
    def counting(self, expected):
        """Checks that just these counters rise in a `with` block, which may add to them."""
        before = self.counters()
        yield expected
        assert {name: value - before[name] for name, value in self.counters().items()
                if value != before[name]} == +Counter(expected)

    def run(self, frame, interface="eth0"):
        with self.host.entered():
            return self.program.xdp(frame, self.indexes[interface])

    def check(self, frame, verdict, output, counted, interface="eth0"):
        with self.counting(counted):
            got, got_frame = self.run(frame, interface)
            assert (got, got_frame.hex(" ", -2)) == (verdict, output.hex(" ", -2))

    def assert_forwards(self, flow, packet, backend=None, *, hops=(), tags=(), padding=b"",
                        verdict=XDP_TX, interface="eth0", way=None, **counted):
        """The backend is the owner of the flow's slot, unless another is given."""
        packet, backend = bytes(packet), backend or flow.service.owner(flow)
        self.check(framed(packet, flow.family, tags) + padding, verdict,
                   forwarded(flow, packet, backend, hops, way) + padding,
                   {**sent(flow, packet, backend), **counted}, interface)

    def assert_forwards_all(self, flows):
        """One packet of each, with the counters read only once."""
        with self.counting(Counter()) as counted:
            for flow in flows:
                packet, backend = bytes(flow.packet()), flow.service.owner(flow)
                assert self.run(framed(packet, flow.family)) == (
                    XDP_TX, forwarded(flow, packet, backend))
                counted.update(sent(flow, packet, backend))

    def assert_passes(self, frame, counted={}):
        self.check(frame, XDP_PASS, frame, counted)

    def assert_drops(self, frame, reason, **counted):
        self.check(frame, XDP_DROP, frame, {reason: 1, **counted})

    def assert_too_big(self, flow, packet, mtu, tags=(), padding=b""):
        packet = bytes(packet)
        self.check(framed(packet, flow.family, tags) + padding, XDP_TX,
                   returned(too_big(flow, packet, mtu), tags), {"too_big": 1, "too_big_sent": 1})

    def assert_forwards_error(self, flow, error=None, backend=None, **options):
        self.assert_forwards(flow, flow.error() if error is None else error, backend,
                             icmp_forwarded=1, **options)

    @contextmanager
    def altered(self, command, undo, packet):
        """Runs an `ip` command for a `with` block, and waits until a packet's fate shows it."""
        frame = framed(packet, packet.version)
        before = self.run(frame)
        self.host.ip(command)
        try:
            wait_for(lambda: self.run(frame) != before, f"packets to follow `{command}`")
            yield
        finally:
            self.host.ip(undo)
            wait_for(lambda: self.run(frame) == before, f"packets to follow `{undo}`")

    def owning(self, service):
        """Makes the VIP an address of the host too, for a `with` block."""
        address = f"{ipaddress.ip_network(service.vip)} dev lo"
        return self.altered(f"address add {address}", f"address del {address}",
                            service.flow().ping())

    def cut_off(self, service):
        """Takes the route to ROUTED away for a `with` block."""
        route = f"{ROUTED.prefix(service.outer)} via {GATEWAY[service.outer]}"
        return self.altered(f"route del {route}", f"route add {route}", service.flow().packet())

    def entries(self):
        return self.daemon.status()["flows"]["used"]

    def await_entries(self, count):
        """They are counted by a sweep, so the total alone could be the last test's."""
        def counted():
            status = self.daemon.status()
            return count == status["flows"]["used"] == sum(
                backend["flows"] for service in status["services"]
                for backend in service["backends"])

        wait_for(counted, f"{count} flow entries")

    @contextmanager
    def tracing(self, query=""):
        """Gives a function that returns the next decision."""
        def begin():
            connection = http.client.HTTPConnection("shunt")
            connection.sock = socket.socket(socket.AF_UNIX)
            connection.sock.settimeout(30)
            connection.sock.connect(str(self.daemon.socket_path))
            connection.request("GET", f"/v1/trace?rate=10000&{query}")
            response = connection.getresponse()
            return (connection, response) if response.status == 200 else connection.close()

        connection, response = wait_for(begin, "the last trace to end")
        with closing(connection), response:
            yield lambda: json.loads(response.readline())


def sent(flow, packet, backend):
    """What a packet adds to its backend's counters."""
    name = flow.service.name
    return {(name, backend, "packets"): 1, (name, backend, "bytes"): len(packet)}


@contextmanager
def balancer_rig(mtu=1500, flow_capacity=4096, binary="shuntd"):
    with watched(Network) as network:
        rig = Rig(network, mtu, flow_capacity, binary)
        with rig.program:
            yield rig
