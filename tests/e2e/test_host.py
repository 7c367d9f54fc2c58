"""`shunt host`: setting a backend up, undoing that, and finding its faults."""
import json
import os
import shutil
import socket
from pathlib import Path

import pytest
from scapy.layers.l2 import ARP, Ether

from lab import BALANCER, BUILD, CLIENT, LAN, ROUTER, VIP, UdpFlow, veth

FROM = [f"--from={address}" for address in BALANCER.values()]
OTHER_VIP = "198.51.100.2"
NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
ETH_P_ARP = 0x806


@pytest.fixture
def lab(make_lab):
    return make_lab(1, host_up=False, servers=())


@pytest.fixture
def host(lab):
    return lab.backends[0]


def ask(host, *arguments):
    return json.loads(host.shunt_host("--json", *arguments, check=False).stdout)


def state(host):
    """All that `shunt host` may touch, as other tools see it."""
    links = host.ip_json("address")
    return {
        "addresses": {(link["ifname"], address["local"]) for link in links
                      for address in link["addr_info"]},
        "settings": host.run("sysctl", "net.ipv4.conf").stdout,
        "qdiscs": host.run("tc", "qdisc").stdout,
        "filters": [host.run("tc", "filter", "show", "dev", link["ifname"], side).stdout
                    for link in links for side in ("ingress", "egress")],
    }


def record_of(host):
    return Path(f"/run/shunt-host/{os.stat(f'/run/netns/{host.namespace}').st_ino}.json")


def attached(host):
    return [interface["name"] for interface in ask(host)["interfaces"]]


def second_link(lab, host, name="eth1"):
    veth(host, name, lab.router, "second")
    host.configure(name, "198.18.1.2/24")
    lab.router.configure("second", "198.18.1.1/24")


def foreign_filter(host, priority, side="ingress"):
    host.run(*f"tc filter add dev eth0 {side} pref {priority} protocol ip u32 "
             "match ip dst 198.18.9.9 classid 1:1".split())


def test_down_restores_what_was_there(host):
    host.sysctl("net.ipv4.conf.all.rp_filter", 1)
    host.sysctl("net.ipv4.conf.all.arp_announce", 1)
    before = state(host)
    host.shunt_host("up", *VIP.values(), *FROM)
    assert {("lo", vip) for vip in VIP.values()} == state(host)["addresses"] - before["addresses"]
    assert "shunt_backend" in host.run("tc", "filter", "show", "dev", "eth0", "ingress").stdout
    assert host.sysctl("net.ipv4.conf.eth0.rp_filter") == "2"
    assert ask(host, "check") == {"ok": True, "findings": []}
    host.shunt_host("down")
    assert state(host) == before and not record_of(host).exists()
    assert ask(host, "down") == {"changes": []}


def test_up_is_idempotent_and_additive(host):
    host.shunt_host("up", VIP[4], "--from", BALANCER[4])
    first = state(host)
    assert ask(host, "up", VIP[4], "--from", BALANCER[4]) == {"changes": []}
    assert state(host) == first
    host.shunt_host("up", VIP[4], "--from", LAN[6], "--gue-port", 7000, "--hops", LAN[4])
    host.shunt_host("up", OTHER_VIP)
    plain = {"address": OTHER_VIP, "from": [], "hops": [], "gue_ports": [], "interfaces": []}
    status = ask(host)["vips"]
    assert status[1] == plain and sorted(status[0].pop("gue_ports")) == [6080, 7000]
    assert status[0] == {"address": VIP[4], "from": [BALANCER[4] + "/32", LAN[6]],
                         "hops": [LAN[4]], "interfaces": ["eth0"]}
    host.shunt_host("up", VIP[4], "--from", LAN[4], "--replace")
    assert ask(host)["vips"][0]["from"] == [LAN[4]]
    host.shunt_host("down", VIP[4])
    assert ask(host)["vips"] == [plain] and not attached(host)
    assert host.sysctl("net.ipv4.conf.all.arp_ignore") == "1"


def test_namespaces_keep_their_own_earlier_settings(lab, host):
    other = lab.add_backend()
    other.sysctl("net.ipv4.conf.all.arp_ignore", 3)
    for step in ("up", VIP[4]), ("down",):
        for each in host, other:
            each.shunt_host(*step)
    assert [each.sysctl("net.ipv4.conf.all.arp_ignore") for each in (host, other)] == ["0", "3"]


def test_what_others_set_up_is_left_alone(host):
    host.ip(f"address add {VIP[4]}/32 dev lo")
    host.run("tc", "qdisc", "add", "dev", "eth0", "ingress")
    foreign_filter(host, 1)
    before = state(host)
    host.shunt_host("up", *VIP.values(), *FROM)
    assert attached(host) == ["eth0"]
    host.shunt_host("down")
    assert state(host) == before


def test_what_others_changed_since_is_left_alone(host):
    host.shunt_host("up", VIP[4], *FROM)
    foreign_filter(host, 9, "egress")
    host.sysctl("net.ipv4.conf.all.arp_ignore", 2)
    host.shunt_host("down")
    assert "u32" in host.run("tc", "filter", "show", "dev", "eth0", "egress").stdout
    assert host.sysctl("net.ipv4.conf.all.arp_ignore") == "2" and not attached(host)


def test_a_failure_halfway_changes_nothing(lab, host):
    host.ip("link add early index 50 up type veth peer name late")
    host.shunt_host("up", OTHER_VIP, *FROM, "--interface", "early")
    host.run("tc", "qdisc", "add", "dev", "eth0", "clsact")
    foreign_filter(host, 5)
    host.sysctl("net.ipv4.conf.eth0.rp_filter", 1)
    before = state(host), ask(host)
    result = host.shunt_host("up", *VIP.values(), *FROM, check=False)
    assert result.returncode == 1 and "priority 5" in result.stderr
    assert (state(host), ask(host)) == before


def test_interfaces_follow_the_routes_to_the_balancers(lab, host):
    second_link(lab, host, "eth0.7")
    host.sysctl("net.ipv4.conf.all.rp_filter", 1)
    host.ip("route add 198.19.1.0/24 via 198.18.1.1",
            f"route add 198.19.2.0/24 nexthop via 198.18.1.1 nexthop via {ROUTER[4]}")
    for prefix, expected in [("198.19.1.5", ["eth0.7"]), ("198.19.3.0/24", ["eth0"]),
                             ("2001:db8:77::/48", ["eth0"]), ("198.19.2.5", ["eth0", "eth0.7"]),
                             ("198.19.0.0/23", ["eth0", "eth0.7"])]:
        host.shunt_host("up", VIP[4], "--from", prefix, "--replace")
        assert attached(host) == expected
        settings = host.run("sysctl", "net.ipv4.conf").stdout
        assert settings.count(".rp_filter = 2") == len(expected)
    host.ip("route del default")
    assert "--interface" in host.shunt_host("up", VIP[4], "--from=198.19.3.1", check=False).stderr


@pytest.mark.parametrize("content", [None, "{", '{"namespace": 5}'])
def test_without_its_record_it_goes_by_the_kernel(host, content):
    host.shunt_host("up", *VIP.values(), *FROM, "--hops", LAN[4], "--gue-port", 7000)
    host.shunt_host("up", OTHER_VIP)
    before = ask(host)
    record_of(host).unlink()
    if content:
        record_of(host).write_text(content)
    assert ask(host) == before
    assert ("damaged" in host.shunt_host("down").stderr) == bool(content)
    assert ask(host)["vips"] == [] and not attached(host)


def test_bad_input_is_refused_with_its_cause(host):
    before = state(host)
    for words, status, cause in [
        ([], 2, "VIP"),
        (["198.51.100"], 2, "not an IPv4 or IPv6 address"),
        (["224.0.0.1"], 2, "cannot be a VIP"),
        ([VIP[4], "--from", "192.0.2.0/33"], 2, "0 to 32"),
        ([VIP[4], "--from", "192.0.2.0/"], 2, "0 to 32"),
        ([VIP[4], *FROM, "--gue-port", "65536"], 2, "1 to 65535"),
        ([VIP[4], "--interface", "x" * 16], 2, "not an interface's name"),
        ([VIP[4], "--interface", "eth9"], 1, "no interface eth9"),
        ([VIP[4], "--interface", "lo"], 1, "not Ethernet"),
        ([VIP[4], "--hops", LAN[4]], 1, "--from"),
        ([VIP[4], host.address[6]], 1, "an address of eth0"),
    ]:
        result = host.shunt_host("up", *words, check=False)
        assert (result.returncode, cause in result.stderr) == (status, True), result
    assert state(host) == before


def test_missing_privileges_are_named(host):
    program = shutil.copy(BUILD / "shunt", host.directory)
    before = state(host)
    for wrapper in NOBODY, ["setpriv", "--bounding-set=-sys_admin,-bpf"]:
        result = host.run(*wrapper, program, "host", "up", VIP[4], *FROM, check=False)
        assert result.returncode == 1 and "root" in result.stderr and state(host) == before
    host.shunt_host("up", VIP[4], *FROM)
    report = json.loads(host.run(*NOBODY, program, "--json", "host", "check", check=False).stdout)
    assert [(each["check"], each["cure"]) for each in report["findings"]] == [
        ("privileges", ["sudo shunt host check"])]


@pytest.mark.parametrize("fault, check", [
    (f"ip address del {VIP[4]}/32 dev lo", "vip"),
    (f"ip address del {VIP[6]}/128 dev lo", "vip"),
    ("ip link set lo down", "vip"),
    ("sysctl -w net.ipv4.conf.all.arp_ignore=0", "arp"),
    ("sysctl -w net.ipv4.conf.eth0.arp_ignore=3", "arp"),
    ("sysctl -w net.ipv4.conf.all.arp_announce=0", "arp"),
    (f"ip address add {VIP[4]}/24 dev eth0", "arp"),
    (f"ip address add {VIP[6]}/64 dev eth0", "arp"),
    ("sysctl -w net.ipv4.conf.all.rp_filter=1", "rp_filter"),
    ("sysctl -w net.ipv4.conf.eth0.rp_filter=1", "rp_filter"),
    ("tc qdisc del dev eth0 clsact", "decapsulation"),
    ("ip address add 192.0.2.77/24 dev eth0", "decapsulation"),
    ("ip link set eth0 mtu 1300", "mtu"),
])
def test_check_names_the_fault_and_its_cure_works(host, fault, check):
    host.shunt_host("up", *VIP.values(), *FROM, "--hops", LAN[4])
    host.run(*fault.split())
    report = ask(host, "check")
    assert not report["ok"] and {each["check"] for each in report["findings"]} == {check}
    assert host.shunt_host("check", check=False).returncode == 1
    for finding in report["findings"]:
        host.run("sh", "-ec", "\n".join(finding["cure"]),
                 env={"PATH": f"{BUILD}:{os.environ['PATH']}"})
    assert host.shunt_host("check").stdout == "all clear\n"


def test_check_of_a_host_that_was_never_set_up(host):
    assert [each["check"] for each in ask(host, "check")["findings"]] == ["vip"]
    assert {each["check"] for each in ask(host, "check", VIP[4])["findings"]} == {
        "vip", "arp", "decapsulation"}


def answers_arp(lab, host):
    """Asks for the VIP and then for the host's own address, whose answer must come."""
    mac = lab.router.link("br0")["address"]
    with lab.router.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
        wire.bind(("br0", ETH_P_ARP))
        for address in VIP[4], host.address[4]:
            wire.send(bytes(Ether(src=mac, dst="ff:ff:ff:ff:ff:ff")
                            / ARP(hwsrc=mac, psrc=ROUTER[4], pdst=address)))
        return Ether(wire.recv(100))[ARP].psrc == VIP[4]


def test_the_vip_stays_out_of_arp(lab, host):
    host.ip(f"address add {VIP[4]}/32 dev lo")
    assert answers_arp(lab, host)
    host.shunt_host("up", VIP[4])
    assert not answers_arp(lab, host)


def test_packets_get_in_though_the_way_back_is_another(lab, host):
    second_link(lab, host)
    host.ip(f"route add {CLIENT[4]} via 198.18.1.1")
    host.sysctl("net.ipv4.conf.all.rp_filter", 1)
    lab.router.ip(f"route add {VIP[4]} via {host.address[4]}")
    host.start(["echo"])
    host.shunt_host("up", VIP[4])
    with UdpFlow(lab.client, VIP[4]) as flow:
        assert flow.ask() == host.name


def test_the_hosts_own_connections_do_not_come_from_a_vip(host):
    host.shunt_host("up", *VIP.values())
    for family, neighbour in (4, OTHER_VIP), (6, "2001:db8:100::2"):
        assert host.ip_json(f"route get {neighbour}")[0]["prefsrc"] == host.address[family]
