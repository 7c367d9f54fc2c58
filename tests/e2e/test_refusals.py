"""What cannot be done is refused with its cause, and what runs stays as it was."""
import re
from contextlib import contextmanager

import pytest

from lab import VIP, Daemon, UdpFlow, http_get, wait_for
from lab.kernel import attached, inner_map_ids
from lab.network import run

FOREIGN_PROGRAM = '__attribute__((section("xdp"))) int other_vendor(void *ctx) { return 2; }'


@pytest.fixture
def lab(make_lab):
    lab = make_lab(3, servers=["nginx"])
    lab.daemon.start(lab.config(web=lab.service()))
    return lab


@contextmanager
def kernel_untouched(lab):
    def state():
        return attached(lab.balancer)["id"], inner_map_ids(lab.balancer)

    before = state()
    yield
    assert state() == before
    assert http_get(lab.client, VIP[4]) in lab.names


def assert_refused(result, cause):
    assert result.returncode == 1, result
    assert re.search(cause, result.stderr), result.stderr


def failed_start(daemon, *wrapper):
    return daemon.host.run(*wrapper, *daemon.command(), check=False)


def bad_configs(lab):
    """Each also drops a backend from `web`, which shows if a part of it is applied."""
    web = lab.service(backends=lab.backends[:2])
    return {
        "65536.*prime": lab.config(web=web, more=lab.service(port=81, table_size=65536)),
        "size 2 is too small": lab.config(web=web, more=lab.service(port=81, table_size=2)),
        "more.*web|web.*more": lab.config(web=web, more=lab.service()),
        "192.0.2.11.*(twice|already)": lab.config(
            web=web, more=lab.service(port=81, backends=lab.backends[:1] * 2)),
        "interface.*eth9|eth9.*interface": lab.config({"interfaces": ["eth0", "eth9"]}, web=web),
    }


def test_a_bad_config_is_refused_by_apply(lab):
    running = lab.daemon.cli("config").stdout
    with kernel_untouched(lab):
        for cause, config in bad_configs(lab).items():
            path = lab.daemon.write_config(config, lab.directory / "bad.yaml")
            assert_refused(lab.daemon.cli("apply", path, check=False), cause)
    assert lab.daemon.cli("config").stdout == running


def test_a_bad_config_is_refused_at_start(lab):
    lab.daemon.stop()
    with kernel_untouched(lab):
        for cause, config in bad_configs(lab).items():
            lab.daemon.write_config(config)
            assert_refused(failed_start(lab.daemon), cause)


def test_bad_commands_are_refused(lab):
    running = lab.daemon.cli("config").stdout
    with kernel_untouched(lab):
        for cause, command in {
            "web.*(exists|already)": f"service add web {VIP[4]}:81/tcp",
            "more.*web|web.*more": f"service add more {VIP[4]}:80/tcp",
            "1000.*prime": f"service add more {VIP[4]}:81/tcp --table-size 1000",
            "192.0.2.11.*(twice|already)|already.*192.0.2.11": "backend add web 192.0.2.11",
        }.items():
            assert_refused(lab.daemon.cli(*command.split(), check=False), cause)
    assert lab.daemon.cli("config").stdout == running


def test_missing_privileges_are_named(lab):
    lab.daemon.stop()
    with kernel_untouched(lab):
        result = failed_start(lab.daemon, "setpriv", "--bounding-set=-all", "--inh-caps=-all")
        assert_refused(result, "CAP_[A-Z]+")


@pytest.mark.parametrize("name", ["shuntd", "second"], ids=["same-paths", "other-paths"])
def test_a_second_daemon_on_the_interface_is_refused(lab, name):
    second = Daemon(lab.balancer, name=name)
    second.write_config(lab.config(web=lab.service(backends=lab.backends[:1])))
    with kernel_untouched(lab):
        assert_refused(failed_start(second), "(?i)another (shuntd|daemon|process)")
    assert len(lab.daemon.backends("web")) == 3


@pytest.mark.parametrize("mode", ["xdpdrv", "xdpgeneric"])
def test_another_vendors_program_is_left_alone(make_lab, mode):
    lab = make_lab(0)
    path = lab.directory / "other.o"
    run("clang", "-O2", "-target", "bpf", "-xc", "-c", "-", "-o", path, input=FOREIGN_PROGRAM)
    lab.balancer.ip(f"link set eth0 {mode} obj {path} sec xdp")
    before = lab.balancer.link()["xdp"]

    lab.daemon.write_config(lab.config(web=lab.service()))
    assert_refused(failed_start(lab.daemon), "eth0.*other_vendor|other_vendor.*eth0")
    assert lab.balancer.link()["xdp"] == before


def test_a_service_with_no_usable_backend_drops_and_counts(make_lab):
    lab = make_lab(1, servers=["echo"])
    daemon = lab.daemon.start(lab.config(echo=lab.echo_service("udp")))
    with UdpFlow(lab.client, VIP[4]) as flow:
        assert flow.ask() == "backend1"
        daemon.delete_backend("echo", lab.backends[0].address[4])
        for _ in range(5):
            flow.socket.send(b"to nobody")
        wait_for(lambda: daemon.status()["drops"]["no_backend"] == 5, "five drops")
        daemon.cli("backend", "add", "echo", lab.backends[0].address[4])
        # An echo of one of the five would come first, and be the wrong one.
        assert flow.ask() == "backend1"
