"""Shunt on Debian's own kernels, with the devices that a build machine's kernel may lack.

One boot runs everything: see `init` for the guest's side and its network.
"""
import itertools
import json
import os
import re
from typing import NamedTuple

import pytest

from paths import BUILD, ROOT
from vm import Machine

MODULES = ["veth", "bridge", "8021q", "bonding", "ipip", "sit", "ip6_tunnel", "ip_gre", "ip6_gre",
           "fou", "fou6", "sch_ingress", "cls_bpf"]
OBJECTS = {f"{name}-clang{version}": directory / f"{name}.bpf.o"
           for version, directory in ((14, BUILD), (19, BUILD / "clang19"))
           for name in ("shunt", "shunt-backend", "probe-reply")}
HOSTS = {"client": 1, "balancer": 2, "stock": 3, "ours": 4}

# Each subnet's number, the balancer's device under it, and its tags from the outermost in.
SUBNETS = {
    "plain": (1, "eth0", []),
    "vlan": (2, "eth0", [("802.1Q", 10)]),
    "qinq": (3, "eth0", [("802.1ad", 20), ("802.1Q", 30)]),
    "bond": (4, "bond0", []),
    "bond_vlan": (5, "bond0", [("802.1Q", 50)]),
}
# The subnet that packets come in by, the one that they leave by, and the backend.
WAYS = [*((subnet, subnet, "stock") for subnet in SUBNETS),
        ("qinq", "plain", "stock"), ("plain", "bond_vlan", "stock"), ("bond", "qinq", "stock"),
        ("plain", "plain", "ours")]


class Service(NamedTuple):
    number: int
    way: tuple
    forward: str
    inner: int
    outer: int

    @property
    def vip(self):
        return f"198.51.100.{self.number}" if self.inner == 4 else f"2001:db8:100::{self.number}"

    @property
    def url(self):
        host = self.vip if self.inner == 4 else f"[{self.vip}]"
        return f"http://{host}/{self.number}"


SERVICES = [Service(number, *keys) for number, keys in enumerate(
    itertools.product(WAYS, ("l2", "ipip", "gre", "gue"), (4, 6), (4, 6)), 1)]


def address(subnet, host, family):
    number = SUBNETS[subnet][0]
    return f"198.18.{number}.{HOSTS[host]}" if family == 4 else f"2001:db8:{number}::{HOSTS[host]}"


def switch_commands():
    yield "link add br0 address 02:00:00:00:00:01 up type bridge mcast_snooping 0"
    for port, host in ("p0", "balancer"), ("stock", "stock"), ("ours", "ours"):
        yield f"link add {port} master br0 up type veth peer eth0 netns {host}"
    for slave in "b1", "b2":
        yield f"link add {slave} type veth peer {slave} netns balancer"
    yield from bond_commands()
    yield "link set bond0 master br0"


def bond_commands():
    yield "link add bond0 up type bond mode balance-xor xmit_hash_policy layer3+4 miimon 100"
    for slave in "b1", "b2":
        yield f"link set {slave} master bond0"


def host_commands(host):
    """The input of `ip -batch` on one host."""
    yield "link set lo up"
    yield from switch_commands() if host == "client" else ["link set eth0 up"]
    if host == "balancer":
        yield from bond_commands()
    for subnet, (number, lower, tags) in SUBNETS.items():
        device = {"client": "br0", "balancer": lower}.get(host, "eth0")
        for protocol, tag in tags:
            yield (f"link add vlan{tag} link {device} address 02:00:00:00:{tag}:0{HOSTS[host]} up "
                   f"type vlan protocol {protocol} id {tag}")
            device = f"vlan{tag}"
        yield f"address add {address(subnet, host, 4)}/24 dev {device}"
        yield f"address add {address(subnet, host, 6)}/64 dev {device} nodad"
    for service in SERVICES:
        if host == "client":
            gateway = address(service.way[0], "balancer", service.inner)
            yield f"route add {service.vip} via {gateway}"
        elif host == service.way[2] == "stock":
            yield f"address add {service.vip} dev lo"


def documented_tunnels():
    """The commands that the manual gives for a backend with the kernel's own devices."""
    manual = (ROOT / "docs/networks.md").read_text()
    block = re.search(r"## The kernel's own tunnel devices.*?```sh\n(.*?)```", manual, re.S)[1]
    return [line for line in block.splitlines() if not line.startswith("modprobe")]


def configure(machine):
    for host in HOSTS:
        machine.write(f"etc/{host}.ip", *host_commands(host))
    machine.write("etc/tunnels", "alias ip=/bin/ip", *documented_tunnels())
    vips = " ".join(service.vip for service in SERVICES if service.way[2] == "ours")
    machine.write("etc/host-up", f"shunt host up {vips} --interface eth0 --from 198.18.1.2/32 "
                  "--from 2001:db8:1::2/128")
    machine.write("etc/passwd", "root:x:0:0::/:/bin/sh")
    machine.write("etc/group", "root:x:0:")
    machine.place("var/lib/nginx/body").mkdir()
    machine.write("etc/nginx.conf", "master_process off; user root; events {}",
                  "http { access_log off; server { listen [::]:80 ipv6only=off;",
                  r'return 200 "$uri\n"; } }')
    machine.write("etc/answers", *(service.url for service in SERVICES))
    machine.write("etc/answers-on-one-slave",
                  *(service.url for service in SERVICES if service.way[1] == "bond"))
    machine.write("etc/shunt.yaml", json.dumps({
        "interfaces": ["eth0", "bond0"],
        "services": {f"s{service.number}": {
            "address": service.vip, "port": 80, "protocol": "tcp", "forward": service.forward,
            "table-size": 7, "backends": [address(*service.way[1:], service.outer)],
        } for service in SERVICES}}))


@pytest.fixture(scope="module", params=os.environ.get("SHUNT_KERNELS", "6.1").split())
def guest(request, tmp_path_factory):
    """The results of one boot."""
    machine = Machine(request.param, tmp_path_factory.mktemp("guest"))
    machine.add(ROOT / "tests/kernels/init", "init")
    machine.add_modules(*MODULES)
    machine.add_programs("ip", "ethtool", "bpftool", "curl", "nginx", BUILD / "shuntd",
                         BUILD / "shunt")
    for name, path in OBJECTS.items():
        machine.add(path, f"bpf/{name}.o")
    configure(machine)
    results = machine.boot()
    assert results.get("release", "").startswith(f"{request.param}."), results["console"]
    return results


def result(guest, name):
    assert name in guest, guest["console"]
    return guest[name]


def unanswered(guest, name, services):
    answers = result(guest, name).split()
    return [service[2:] for service in services if f"/{service.number}" not in answers]


@pytest.mark.parametrize("name", OBJECTS)
def test_verifier_accepts(guest, name):
    assert result(guest, name) == "accepted"


def test_native_on_a_trunk_and_a_bond(guest):
    interfaces = json.loads(result(guest, "status"))["interfaces"]
    assert {each["name"]: each["mode"] for each in interfaces} == {"eth0": "native",
                                                                   "bond0": "native"}


@pytest.mark.parametrize("way", WAYS, ids="-".join)
def test_http_in_every_mode_and_family(guest, way):
    assert not unanswered(guest, "answers", [each for each in SERVICES if each.way == way])


def test_bond_outlives_a_slave(guest):
    assert not unanswered(guest, "answers-on-one-slave",
                          [each for each in SERVICES if each.way[1] == "bond"])


def test_the_kernels_devices_did_the_work(guest):
    received = {link["ifname"]: link["stats64"]["rx"]["packets"]
                for link in json.loads(result(guest, "links"))}
    assert all(received[name] for name in ("tunl0", "sit0", "ip6tnl0", "gre0", "ip6gre0")), received
