"""The systemd units as installed, with all their restrictions, under a real systemd.

One boot runs everything: see `units` for the guest's side.
"""
import json

import pytest

from lab.network import run
from paths import BUILD, ROOT
from vm import Machine

CONFIG = """\
interfaces: [eth0]
metrics: 192.0.2.2:9464
announce: {table: 100}
services:
  web:
    address: 198.51.100.1
    port: 80
    protocol: tcp
    forward: ipip
    health: {type: http, via: vip, timeout: 30s}
    backends: [{address: 192.0.2.11, weight: 1}]"""


def configure(machine):
    units = "etc/systemd/system"
    for target in "sysinit", "basic", "shutdown", "network-online":
        machine.write(f"{units}/{target}.target", "[Unit]")
    machine.write(f"{units}/default.target", "[Unit]", "Wants=test.service")
    machine.write(f"{units}/test.service", "[Service]", "ExecStart=/bin/units")
    machine.write(f"{units}/service.d/log.conf", "[Service]", "StandardOutput=append:/out/log")
    machine.write(f"{units}/shunt-backend.service.d/host.conf", "[Service]",
                  "NetworkNamespacePath=/run/netns/backend")
    for name in "out/log", "var/tmp/.keep", "tmp/.keep", "run/.keep", "etc/os-release":
        machine.write(name)
    machine.write("etc/passwd", "root:x:0:0::/:/bin/sh")
    machine.write("www/index.html", "hello")
    machine.write("etc/shunt/shunt.yaml", CONFIG)
    machine.write("etc/shunt/backend.env", "VIPS=198.51.100.1", 'OPTIONS="--from 192.0.2.2/32"')


@pytest.fixture(scope="module")
def guest(tmp_path_factory):
    machine = Machine("6.1", tmp_path_factory.mktemp("guest"))
    machine.add_modules("veth", "bridge", "tun", "sch_ingress", "cls_bpf")
    machine.add_programs("/lib/systemd/systemd", "systemctl", "ip", "tc", "ethtool", "curl")
    machine.add_libraries(BUILD / "shuntd", BUILD / "shunt")
    machine.add(ROOT / "tests/kernels/units", "bin/units")
    machine.place("init").symlink_to("bin/systemd")
    run("make", "-C", ROOT, "-o", "all", "install", f"B={BUILD}", "PREFIX=/usr",
        "UNITDIR=/etc/systemd/system", f"DESTDIR={machine.root}")
    configure(machine)
    results = machine.boot()
    assert "results" in results, results["console"]
    return results


def output(guest, name, status=0):
    assert guest[f"{name}.status"] == str(status), (guest[name], guest["log"], guest["console"])
    return guest[name]


def test_both_units_start_and_balance_http(guest):
    output(guest, "start")
    [service] = json.loads(output(guest, "started"))["services"]
    assert service["backends"][0]["health"] == "up", guest["log"]
    assert output(guest, "answer") == "hello"


def test_a_reload_applies_a_good_file_and_fails_on_a_bad_one(guest):
    output(guest, "bad-reload", 1)
    assert "servces" in guest["log"]
    output(guest, "reload")
    assert '"weight": 7' in output(guest, "reloaded")


def test_a_restart_keeps_the_program_and_the_changes(guest):
    output(guest, "restart")
    before, after = (json.loads(output(guest, name)) for name in ("started", "restarted"))
    assert after["interfaces"] == before["interfaces"]
    assert [service["name"] for service in after["services"]] == ["dns", "web"]


def test_stopping_leaves_a_balancer_forwarding_and_a_backend_as_it_was(guest):
    assert output(guest, "answer-without-daemon") == "hello"
    left = output(guest, "left")
    assert "192.0.2.11" in left and "198.51.100.1" not in left and "bpf" not in left
    assert output(guest, "results").split() == ["Result=success"] * 2
