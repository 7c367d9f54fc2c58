"""`shunt doctor`. Each fault is made in the lab and must be named, and its cure must cure it."""
import json
import os
import re
import subprocess

import pytest

from cli_support import SHUNT, shunt, spawn_shunt
from lab import BUILD, VIP, UdpFlow, http_get, veth, wait_for

ONE, TWO = "192.0.2.11", "192.0.2.12"


def start(lab, **services):
    lab.daemon.start(lab.config(**services or {"web": lab.service()}))
    return lab


@pytest.fixture
def lab(make_lab):
    return make_lab(2, servers=["nginx"])


def findings(lab, severity="problem"):
    """By check. It is run outside the balancer's namespace, which it has to find."""
    result = shunt("--socket", lab.daemon.socket_path, "--json", "doctor")
    report = json.loads(result.stdout)
    problems = [each for each in report["findings"] if each["severity"] == "problem"]
    assert (result.returncode, report["ok"]) == (int(bool(problems)), not problems)
    assert all(each["cure"] for each in report["findings"])
    found = {}
    for each in report["findings"]:
        if each["severity"] == severity:
            found.setdefault(each["check"], []).append(each)
    return found


def follow(lab, *cures):
    """Runs the commands in the lab's namespaces, with a stand-in for ssh."""
    for command in (command for each in cures for command in each["cure"]):
        host = lab.balancer
        if match := re.match(r"ssh (\S+) (.*)", command):
            host, command = lab.backend_at(match[1]), match[2]
        host.run("sh", "-ec", command, env={"PATH": f"{BUILD}:{os.environ['PATH']}"})


def test_a_sound_lab_is_all_clear(make_lab):
    lab = make_lab(2, servers=["nginx"], mtu=1600, client_mtu=1500)
    start(lab, l2=lab.service(health={"type": "http"}), six=lab.service(6, forward="gue"))
    assert lab.daemon.cli("doctor").stdout == "all clear\n"


def test_no_daemon_and_no_privileges():
    if os.geteuid():
        pytest.skip("dropping capabilities needs root")
    result = subprocess.run(["setpriv", "--bounding-set=-all", "--inh-caps=-all", SHUNT, "doctor",
                             "--socket", "/nonexistent/s"], capture_output=True, text=True)
    assert result.returncode == 1
    assert re.search(r"not running.*\$ systemctl.*CAP_NET_ADMIN.*\$ sudo.*2 problems",
                     result.stdout, re.S)


def test_an_old_kernel():
    result = subprocess.run(["setarch", "--uname-2.6", SHUNT, "doctor", "--socket",
                             "/nonexistent/s"], capture_output=True, text=True)
    assert re.search(r"^problem +this is Linux 2\.6\.", result.stdout, re.M)


def test_faults_of_the_link_and_the_hosts(lab):
    start(lab, web=lab.service(), six=lab.service(6))
    lab.router.offload("balancer", tx=True, gro=False)
    lab.balancer.sysctl("net.ipv4.conf.all.rp_filter", 1)
    for scope in "all", "eth0":
        lab.backends[1].sysctl(f"net.ipv4.conf.{scope}.arp_ignore", 0)
    lab.backends[0].configure("eth0", VIP[6] + "/128")

    found = findings(lab)
    assert set(found) == {"veth_gro", "veth_checksums", "vip_answered"}
    assert found["veth_gro"][0]["cure"] == [
        f"ip netns exec {lab.router.namespace} ethtool -K balancer gro on"]
    arp, ndp = sorted(found["vip_answered"], key=lambda each: each["text"])
    assert f"ARP for the VIP {VIP[4]} is answered by backend {TWO}," in arp["text"]
    assert f"{VIP[6]} is answered by backend 2001:db8:2::11," in ndp["text"]

    follow(lab, arp, *found["veth_gro"], *found["veth_checksums"],
           *findings(lab, "note")["rp_filter"])
    lab.backends[0].ip(f"address del {VIP[6]}/128 dev eth0")
    assert lab.daemon.cli("doctor").stdout == "all clear\n"
    assert http_get(lab.client, VIP[4]) in lab.names


def test_a_peer_that_is_out_of_sight(lab):
    start(lab).router.offload("balancer", gro=False)
    result = lab.balancer.run("setpriv", "--bounding-set=-sys_admin", SHUNT, "--socket",
                              lab.daemon.socket_path, "doctor", check=False)
    assert "out of reach" in " ".join(result.stdout.split())
    lab.router.run("sh", "-ec", re.search(r"\$ (ethtool .*)", result.stdout)[1])
    assert http_get(lab.client, VIP[4]) in lab.names


def test_attach_modes_and_link_state(lab):
    lab.balancer.ip(f"link set dev eth0 xdpgeneric obj {BUILD}/shunt.bpf.o sec xdp")
    generic, = findings(start(lab), "note")["attach_mode"]
    assert "eth0 runs in generic XDP" in generic["text"]
    follow(lab, generic)
    assert lab.daemon.status()["interfaces"][0]["mode"] == "native"

    lab.daemon.cli("detach")
    lab.balancer.ip("link set eth0 down")
    wait_for(lambda: not lab.daemon.status()["interfaces"][0]["up"])
    found = findings(lab)
    assert "detached" in found["attach_mode"][0]["text"]
    follow(lab, *found["link"], *found["attach_mode"])
    wait_for(lambda: {"mode": "native", "up": True}.items()
             <= lab.daemon.status()["interfaces"][0].items())

    lab.balancer.ip("link del eth0")
    wait_for(lambda: lab.daemon.status()["interfaces"][0]["mode"] == "missing")
    assert "eth0 is missing" in findings(lab)["attach_mode"][0]["text"]


def test_mtu(lab):
    start(lab, web=lab.service(6, 9, "udp", forward="ipip", outer=4))
    result = lab.daemon.cli("doctor")
    assert re.search(r"^note .* 1480\s+bytes.*mtu 1520\n\nall clear\n$", result.stdout, re.S)

    lab.balancer.ip(f"route add {TWO} dev eth0 mtu 1290")
    wait_for(lambda: lab.daemon.backends("web")[TWO]["next_hop"]["mtu"] == 1290)
    narrow, = findings(lab)["mtu"]
    assert "1270 bytes" in narrow["text"] and "IPv6" in narrow["text"]
    lab.balancer.ip(f"route del {TWO}")
    wait_for(lambda: lab.daemon.backends("web")[TWO]["next_hop"]["mtu"] == 1500)

    with UdpFlow(lab.client, VIP[6], 9) as flow:
        flow.socket.send(bytes(1452))
    wait_for(lambda: lab.daemon.status()["drops"]["too_big"])
    dropping, = findings(lab)["mtu"]
    assert "too_big" in dropping["text"]
    lab.router.ip("link set balancer mtu 1520")
    follow(lab, dropping)
    wait_for(lambda: lab.daemon.backends("web")[TWO]["next_hop"]["mtu"] == 1520)
    assert lab.daemon.cli("doctor").stdout == "all clear\n"


def test_backends_that_get_no_traffic(lab):
    lab.backends[1].set_healthy(False)
    lab.balancer.ip("route add unreachable 192.0.2.98")
    lab.balancer.sysctl("net.ipv4.neigh.eth0.retrans_time_ms", 50)
    start(lab, web=lab.service(health={"type": "http", "path": "/healthz"}),
          lost=lab.service(port=81) | {"backends": [ONE, "192.0.2.98", "192.0.2.99", "198.19.0.1"]},
          **{"it's idle": lab.service(port=82) | {"backends": [{"address": ONE, "drain": True}]}})
    wait_for(lambda: "ARP" in lab.daemon.backends("lost")["192.0.2.99"]["reason"])
    wait_for(lambda: lab.daemon.backends("web")[TWO]["health"] == "down")

    found = findings(lab)
    assert set(found) == {"health", "next_hop", "no_backend"}
    assert re.search(f"web has backend {TWO} down .*503", found["health"][0]["text"])
    unroutable, silent, routed = (each["text"] for each in found["next_hop"])
    assert re.search("192.0.2.98 .*unreachable route", unroutable)
    assert re.search("192.0.2.99 .*ARP", silent)
    assert re.search("198.19.0.1 .*use a tunnel", routed)

    follow(lab, *found["health"], *found["next_hop"], *found["no_backend"])
    for address in "192.0.2.98", "198.19.0.1":
        lab.daemon.cli("backend", "del", "lost", address)
    assert findings(lab) == {}


def test_rising_drops(lab):
    start(lab, empty=lab.service(4, 9, "udp", backends=[]))
    doctor = spawn_shunt(lab.daemon, "doctor")
    with UdpFlow(lab.client, VIP[4], 9) as flow:
        wait_for(lambda: flow.socket.send(b"x") and doctor.poll() is not None)
    assert re.search(r"^problem +\d+ packets a second are being dropped as no_backend",
                     doctor.log(), re.M)
    assert set(findings(lab)) == {"no_backend"}


def test_egress_devices_that_take_no_redirected_frames(lab):
    far = lab.host("far")
    veth(lab.balancer, "eth1", far, "eth0")
    veth(lab.balancer, "port", far, "eth1")
    lab.balancer.bridge("br0")
    lab.balancer.ip("link set port master br0")
    for number, device in enumerate(["eth1", "br0"]):
        lab.balancer.configure(device, f"198.19.{number}.1/24")
        far.configure(f"eth{number}", f"198.19.{number}.2/24")
    start(lab, web=lab.service() | {"backends": ["198.19.0.2", "198.19.1.2"]})
    wait_for(lambda: all(each["next_hop"] for each in lab.daemon.backends("web").values()))

    found = findings(lab)
    assert set(found) == {"veth_gro", "egress"}
    assert "the veth peer of eth1" in found["veth_gro"][0]["text"]
    assert "through br0" in found["egress"][0]["text"]
    follow(lab, *found["veth_gro"], *found["egress"])
    assert findings(lab) == {}


def test_strict_rp_filter_is_a_problem_for_a_backend_on_the_balancer(lab):
    lab.balancer.ip("route del default")
    lab.balancer.configure("lo", VIP[4])
    lab.balancer.sysctl("net.ipv4.conf.eth0.rp_filter", 1)
    start(lab, web=lab.service() | {"backends": ["192.0.2.2"]})
    assert "backend on this host" in findings(lab)["rp_filter"][0]["text"]


def test_notes_on_a_drained_node_and_a_staged_config(lab):
    lab.daemon.start(lab.config({"announce": {"table": 100}})).cli("node", "drain")
    lab.daemon.apply(lab.config({"announce": {"table": 100}}, web=lab.service()), "stage")
    found = findings(lab, "note")
    follow(lab, *found["node"], *found["staged"])
    assert {"node": "enabled", "staged": False}.items() <= lab.daemon.status().items()
