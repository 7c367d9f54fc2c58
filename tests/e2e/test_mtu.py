"""Large transfers and datagrams, where the tunnel or the client's link leaves less room."""
import filecmp
import random

import pytest

from lab import CLIENT, VIP, UdpFlow, curl, veth, wait_for

# Between them, the modes have every pairing of the VIP's family with the backend's.
SHAPES = [("l2", 4, 4), ("l2", 6, 6), ("ipip", 4, 4), ("ipip", 6, 6), ("gre", 4, 6), ("gre", 6, 4),
          ("gue", 4, 4), ("gue", 6, 6)]


@pytest.fixture(scope="module")
def payloads(tmp_path_factory):
    """Files of random bytes, by their size in MB."""
    paths = {size: tmp_path_factory.mktemp("payload") / f"{size}MB" for size in (2, 100)}
    for size, path in paths.items():
        path.write_bytes(random.Random(size).randbytes(size * 1_000_000))
    yield paths
    for path in paths.values():
        path.unlink()


def narrow_the_path(lab, mtu):
    """Puts a link in the middle of the client's path, where neither end's MSS can tell of it.

    client eth0 ---- lan  home  up ==narrow== wan  router
    """
    home = lab.host("home", forwarding=True)
    lab.client.ip("link del eth0")
    veth(lab.client, "eth0", home, "lan")
    veth(home, "up0", lab.router, "wan", mtu=mtu)
    lab.client.configure("eth0", f"{CLIENT[4]}/25", f"{CLIENT[6]}/64",
                         gateways=["203.0.113.1", "2001:db8:1::1"])
    home.configure("lan", "203.0.113.1/25", "2001:db8:1::1/64")
    home.configure("up0", "203.0.113.130/25", "2001:db8:3::2/64",
                   gateways=["203.0.113.129", "2001:db8:3::1"])
    lab.router.configure("wan", "203.0.113.129/25", "2001:db8:3::1/64")
    lab.router.ip("route add 203.0.113.0/25 via 203.0.113.130",
                  "route add 2001:db8:1::/64 via 2001:db8:3::2")


def serve(lab, forward, family, outer):
    """Switches to a mode, and has both ends forget the path MTUs that they have learnt."""
    lab.daemon.apply(lab.config(web=lab.service(family, forward=forward, outer=outer),
                                echo=lab.echo_service("udp", family, forward=forward, outer=outer)),
                     "force")
    for host in lab.client, *lab.backends:
        host.ip("route flush cache")
        host.run("ip", "-6", "route", "flush", "cache")


def path_mtu(host, address):
    [route] = host.ip_json(f"route get {address}")
    return route.get("metrics", [route])[0].get("mtu")


def up_and_down(lab, family, payload):
    """Downloads before it uploads, so that the backend finds the path's MTU by itself."""
    [backend] = lab.backends
    copy = lab.client.directory / "copy"
    (backend.files / "down").symlink_to(payload)
    curl(lab.client, VIP[family], "/files/down", "-o", copy)
    curl(lab.client, VIP[family], "/files/up", "-T", payload)
    for path in copy, backend.files / "up", backend.files / "down":
        assert filecmp.cmp(path, payload, shallow=False)
        path.unlink()


def overhead(forward, outer):
    """By RFC 2003, 2473 and 2784, and the GUE draft."""
    header = {4: 20, 6: 40}[outer]
    return {"l2": 0, "ipip": header, "gre": header + 4, "gue": header + 12}[forward]


def transfers(payloads, big_family):
    """Each mode moves 100 MB in one family, and 2 MB in the other."""
    return [(*shape, payloads[100 if shape[1] == big_family else 2]) for shape in SHAPES]


def test_transfers_with_1500_everywhere(make_lab, payloads):
    lab = make_lab(1)
    lab.daemon.start(lab.config())
    for forward, family, outer, payload in transfers(payloads, 4):
        serve(lab, forward, family, outer)
        up_and_down(lab, family, payload)
        learnt = path_mtu(lab.client, VIP[family]) or 1500
        assert learnt == 1500 - overhead(forward, outer), (forward, family)


def test_transfers_with_a_1280_link_on_the_clients_path(make_lab, payloads):
    lab = make_lab(1)
    narrow_the_path(lab, 1280)
    lab.daemon.start(lab.config())
    for forward, family, outer, payload in transfers(payloads, 6):
        serve(lab, forward, family, outer)
        assert path_mtu(lab.backends[0], CLIENT[family]) is None
        up_and_down(lab, family, payload)
        assert path_mtu(lab.backends[0], CLIENT[family]) == 1280, (forward, family)
    assert lab.daemon.status()["events"]["icmp_forwarded"] >= len(SHAPES)


def test_a_4000_byte_datagram_is_echoed(make_lab):
    lab = make_lab(2, servers=["echo"])
    lab.daemon.start(lab.config())
    datagram = random.Random(1).randbytes(4000)
    for forward, family, outer in SHAPES:
        serve(lab, forward, family, outer)
        if forward != "l2":
            # The first one's pieces leave no room for the tunnel, and teach the client so.
            with UdpFlow(lab.client, VIP[family]) as flow:
                flow.socket.send(datagram)
                wait_for(lambda: path_mtu(lab.client, VIP[family]), "the client to learn the MTU")
        for port in range(20000, 20008):
            with UdpFlow(lab.client, VIP[family], source_port=port) as flow:
                assert flow.ask(datagram) == flow.ask(b"whole"), (forward, family)


def test_jumbo_frames(make_lab, payloads):
    lab = make_lab(1, mtu=9000)
    [interface] = lab.daemon.start(lab.config()).status()["interfaces"]
    assert interface["mode"] == "native"
    datagram = random.Random(1).randbytes(8800)
    for forward, family, outer in SHAPES:
        serve(lab, forward, family, outer)
        [before] = lab.daemon.backends("echo").values()
        with UdpFlow(lab.client, VIP[family]) as flow:
            flow.ask(datagram)
        [after] = lab.daemon.backends("echo").values()
        assert after["packets"] - before["packets"] == 1
        up_and_down(lab, family, payloads[2])
        learnt = path_mtu(lab.client, VIP[family]) or 9000
        assert learnt == 9000 - overhead(forward, outer), (forward, family)
