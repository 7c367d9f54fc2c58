"""The balancer fits the network that it finds, and follows it as it changes.

Some tests add a backend behind two gateways, each on an interface of its own:

    balancer  eth1 198.19.1.2 ---- .1 gateway1 ---+
              eth2 198.19.2.2 ---- .1 gateway2 ---+-- far 198.19.9.x ---- the lab's bridge

It answers the client through the lab's router. tests/kernels has the VLANs and bonds.
"""
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from lab import (BALANCER, BUILD, VIP, Backend, Connection, Daemon, Numbered, UdpFlow, http_get,
                 veth, wait_for)

FAR = [f"198.19.9.{number}" for number in range(1, 25)]
BOTH_WAYS = "route replace 198.19.9.0/24 nexthop via 198.19.1.1 nexthop via 198.19.2.1"


def hop(lab, address, service="echo"):
    return lab.daemon.backends(service)[address]["next_hop"] or {}


def await_answers(lab, names, family=4):
    """Waits until all of 32 UDP flows are answered, and by just these backends.

    The status may show a new next hop a moment before packets take it.
    """
    def ask(port):
        with UdpFlow(lab.client, VIP[family], source_port=port, timeout=2) as flow:
            return flow.ask()

    def answered():
        with suppress(TimeoutError, ConnectionError):
            return {ask(port) for port in range(20000, 20032)} == names

    wait_for(answered, f"answers from {names}")


def be_impatient(host, interface):
    """Has the kernel give up on a neighbour in under a second."""
    for family in 4, 6:
        host.sysctl(f"net.ipv{family}.neigh.{interface}.retrans_time_ms", 200)


@pytest.fixture
def routed(make_lab):
    """The lab with `far` and `gateways`, and no route to them yet."""
    lab = make_lab(0)
    lab.far = Backend(lab, "far", {4: "192.0.2.99", 6: "2001:db8:2::99"})
    lab.plug(lab.far, lab.far.address)
    lab.gateways = {}
    for number in 1, 2:
        gateway = lab.gateways[number] = lab.host(f"gateway{number}", forwarding=True)
        veth(lab.balancer, f"eth{number}", gateway, "north")
        # A veth takes another interface's XDP frames if GRO came on while its peer was up.
        gateway.offload("north", gro=True)
        veth(gateway, "south", lab.far, f"eth{number}")
        lab.balancer.configure(f"eth{number}", f"198.19.{number}.2/24")
        gateway.configure("north", f"198.19.{number}.1/24")
        gateway.ip("route add 198.19.9.0/24 dev south")
    lab.far.ip(*(f"address add {address} dev lo" for address in FAR))
    lab.far.shunt_host("up", *VIP.values(), "--from", "198.19.0.0/16",
                       "--interface", "eth1", "--interface", "eth2")
    lab.far.start(["echo"])
    for number, gateway in lab.gateways.items():
        mac = lab.far.link(f"eth{number}")["address"]
        gateway.ip(*(f"neigh add {address} dev south lladdr {mac}" for address in FAR))
    return lab


def start_routed(lab, addresses):
    service = {**lab.echo_service("udp", forward="ipip"), "backends": addresses}
    lab.daemon.start(lab.config({"interfaces": ["eth0", "eth1", "eth2"]}, echo=service))


def forwarded(gateway):
    return gateway.ip_json("-stats link show dev south")[0]["stats64"]["tx"]["packets"]


def test_a_route_to_another_interface_is_followed_without_loss(routed):
    routed.balancer.ip("route add 198.19.9.0/24 via 198.19.1.1")
    start_routed(routed, FAR[:1])
    assert hop(routed, FAR[0]) == {
        "interface": "eth1", "mac": routed.gateways[1].link("north")["address"], "mtu": 1500,
        "source": "198.19.1.2", "vlans": []}
    with Numbered(routed.client, VIP[4], flows=16, rate=1000) as traffic:
        routed.balancer.ip("route replace 198.19.9.0/24 via 198.19.2.1 mtu 1400")
        wait_for(lambda: hop(routed, FAR[0]).get("interface") == "eth2", "the new route")
        wait_for(lambda: forwarded(routed.gateways[2]) >= 200, "packets to take it")
        assert traffic.report().lost == 0
    assert (hop(routed, FAR[0])["mtu"], hop(routed, FAR[0])["source"]) == (1400, "198.19.2.2")


def test_clients_come_in_by_any_interface(routed):
    routed.balancer.ip("route add 198.19.9.0/24 via 198.19.1.1")
    start_routed(routed, FAR[:1])
    for number, gateway in routed.gateways.items():
        gateway.ip(f"route add {VIP[4]} via 198.19.{number}.2")
        gateway.configure("south", f"198.19.1{number}.1/24")
        routed.far.configure(f"eth{number}", f"198.19.1{number}.2/24")
        with UdpFlow(gateway, VIP[4], source=f"198.19.1{number}.1") as flow:
            assert flow.ask() == "far"


def test_multipath_spreads_and_fails_over(routed):
    def in_use():
        return {(each["next_hop"] or {}).get("interface")
                for each in routed.daemon.backends("echo").values()}

    routed.balancer.ip(BOTH_WAYS)
    start_routed(routed, FAR)
    wait_for(lambda: in_use() == {"eth1", "eth2"}, "both paths")
    rebuilds = routed.daemon.service("echo")["rebuilds"]
    await_answers(routed, {"far"})

    routed.gateways[1].ip("link set north down")
    wait_for(lambda: in_use() == {"eth2"}, "the path that has a carrier")
    await_answers(routed, {"far"})
    routed.gateways[1].ip("link set north up")
    wait_for(lambda: in_use() == {"eth1", "eth2"}, "both paths again")

    be_impatient(routed.balancer, "eth2")
    routed.gateways[2].ip("address flush dev north")
    routed.balancer.ip("neigh flush dev eth2")
    wait_for(lambda: in_use() == {"eth1"}, "the gateway that answers")
    await_answers(routed, {"far"})
    assert routed.daemon.service("echo")["rebuilds"] == rebuilds


@pytest.mark.parametrize("family", [4, 6])
def test_neighbours_are_followed(make_lab, family):
    lab = make_lab(2, servers=["echo"])
    first, address = lab.backends[0], lab.backends[0].address[family]
    daemon = lab.daemon.start(lab.config(echo=lab.echo_service("udp", family)))
    with Numbered(lab.client, VIP[family], flows=16, rate=1000) as traffic:
        for _ in range(3):
            lab.balancer.ip("neigh flush all")
            wait_for(lambda: lab.balancer.ip_json(f"neigh show {address} nud reachable"),
                     "the daemon to have the neighbour resolved again")
            report = traffic.wait_for_more(100)
        assert (report.lost, report.moves) == (0, 0)

    be_impatient(lab.balancer, "eth0")
    first.ip("link set eth0 address 02:00:00:00:ee:01")
    lab.balancer.ip("neigh flush all")
    wait_for(lambda: hop(lab, address).get("mac") == "02:00:00:00:ee:01", "the new MAC")
    await_answers(lab, lab.names, family)

    lab.router.ip("link set backend1 nomaster")
    lab.balancer.ip("neigh flush all")
    wait_for(lambda: daemon.backends("echo")[address]["state"] == "down", "the backend to leave")
    assert "no answer to" in daemon.backends("echo")[address]["reason"]
    assert address not in daemon.json("table", "echo")["slots"]
    await_answers(lab, {"backend2"}, family)
    lab.router.ip("link set backend1 master br0")
    wait_for(lambda: address in daemon.api("GET", "/v1/services/echo/table")["slots"], "its return")


def test_a_backend_without_a_route_leaves_the_table_and_returns(make_lab):
    lab = make_lab(2, servers=["echo"])
    address = lab.backends[0].address[4]
    daemon = lab.daemon.start(lab.config(echo=lab.echo_service("udp", handover=False)))
    table = daemon.json("table", "echo")

    lab.balancer.ip(f"route add unreachable {address}")
    wait_for(lambda: daemon.backends("echo")[address]["slots"] == 0, "the backend to leave")
    assert "no next hop: an unreachable route" in daemon.cli("status", "echo").stdout
    await_answers(lab, {"backend2"})

    lab.balancer.ip(f"route del {address}")
    wait_for(lambda: daemon.backends("echo")[address]["slots"], "its return")
    assert daemon.json("table", "echo") == table
    await_answers(lab, lab.names)


def test_the_balancers_own_link_is_followed(make_lab):
    lab = make_lab(2, servers=["echo"])
    address = lab.backends[0].address[4]
    daemon = lab.daemon.start(lab.config(echo=lab.echo_service("tcp", forward="gre")))

    def states():
        return {each["state"] for each in daemon.backends("echo").values()}

    with Connection(lab.client, VIP[4]) as connection:
        name = connection.ask()
        lab.balancer.ip("link set eth0 mtu 1400")
        wait_for(lambda: hop(lab, address).get("mtu") == 1400, "the new MTU")
        # The link still takes these segments in, but has no room for them in a tunnel.
        lab.client.ip(f"route add {VIP[4]} via 203.0.113.1 mtu 1400")
        wait_for(lambda: connection.ask(bytes(5000)) and daemon.status()["events"]["too_big_sent"],
                 "a reply that the segments are too big")

        lab.router.ip("link set balancer down")
        wait_for(lambda: states() == {"down"}, "the lost carrier")
        assert "no carrier" in daemon.backends("echo")[address]["reason"]
        lab.router.ip("link set balancer up")
        wait_for(lambda: states() == {"up"}, "the carrier's return")
        assert connection.ask() == name


def test_changes_during_a_netlink_overrun_are_followed(make_lab):
    lab = make_lab(2, servers=["echo"])
    first, second = (backend.address[4] for backend in lab.backends)
    daemon = lab.daemon.start(lab.config(echo=lab.echo_service("udp")))

    daemon.process.send_signal(signal.SIGSTOP)
    lab.backends[1].ip("link set eth0 address 02:00:00:00:ee:02")
    lab.balancer.ip(*(f"route add blackhole 198.19.{number // 256}.{number % 256} table 9"
                      for number in range(20000)),
                    f"route add prohibit {first}", "link set eth0 mtu 1450",
                    f"neigh replace {second} dev eth0 lladdr 02:00:00:00:ee:02")
    sockets = Path(f"/proc/{daemon.pid}/net/netlink").read_text().splitlines()[1:]
    assert any(int(line.split()[8]) for line in sockets), "the kernel dropped no event"
    daemon.process.send_signal(signal.SIGCONT)

    wait_for(lambda: daemon.backends("echo")[first]["slots"] == 0 and
             (hop(lab, second).get("mac"), hop(lab, second).get("mtu")) ==
             ("02:00:00:00:ee:02", 1450), "the changes that had no event")
    await_answers(lab, {"backend2"})


def test_a_backend_on_the_balancer_is_delivered_locally(make_lab):
    lab = make_lab(1, servers=["echo"])
    lab.balancer.run(BUILD / "shunt", "host", "up", *VIP.values())
    server = lab.balancer.spawn(BUILD / "tests/echo", "balancer", 7)
    server.wait_until(lambda: lab.balancer.listens(7), "the echo server")
    lab.daemon.start(lab.config())
    for forward, family in ("l2", 4), ("l2", 6), ("ipip", 4), ("gue", 6):
        service = lab.echo_service("udp", family, forward=forward, handover=False)
        service["backends"].append(BALANCER[family])
        lab.daemon.apply(lab.config(echo=service), "force")
        assert hop(lab, BALANCER[family]) == {"local": True}
        await_answers(lab, {"balancer", "backend1"}, family)


def test_an_interface_that_is_made_anew_gets_the_program_again(make_lab):
    lab = make_lab(1, servers=["nginx"])
    daemon = lab.daemon.start(lab.config(web=lab.service()))
    lab.balancer.ip("link del eth0")
    wait_for(lambda: daemon.status()["interfaces"][0]["mode"] == "missing", "its loss")
    lab.plug(lab.balancer, BALANCER, xdp=True)
    lab.router.ip("neigh flush all")
    wait_for(lambda: daemon.status()["interfaces"][0]["mode"] == "native", "the program")
    assert http_get(lab.client, VIP[4]) == "backend1"


def test_a_refused_attach_shows_the_kernels_message_and_the_cure(network):
    host = network.host("balancer")
    host.ip("link add eth0 numtxqueues 4 numrxqueues 1 up type veth peer other numtxqueues 4")
    daemon = Daemon(host).start({"interfaces": ["eth0"]})
    assert daemon.status()["interfaces"][0]["mode"] == "generic"
    assert "XDP expects number of rx queues not less than peer tx queues" in daemon.log()
    assert "ethtool -L" in daemon.log()
