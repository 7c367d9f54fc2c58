"""The commands that see and change a running daemon."""
import json
import os
import re
import select
import shutil
import subprocess

import pytest
import yaml

from cli_support import SHUNT, complete, spawn_shunt
from lab import ECHO_PORT, VIP, Connection, Lab, UdpFlow, endpoint, http_get, wait_for
from lab_fixtures import watched

ONE, TWO = "192.0.2.11", "192.0.2.12"


@pytest.fixture(scope="module")
def shared_lab():
    with watched(Lab, 2) as lab:
        lab.daemon.start(lab.config())
        yield lab


@pytest.fixture
def lab(shared_lab):
    """The service `echo` on both backends, with its counters at zero."""
    shared_lab.daemon.apply(shared_lab.config())
    shared_lab.daemon.apply(shared_lab.config(echo=shared_lab.service(port=ECHO_PORT)))
    return shared_lab


def refusal(daemon, *arguments, **options):
    result = daemon.cli(*arguments, check=False, **options)
    assert (result.returncode, result.stdout) == (1, "")
    return result.stderr


def row(daemon, address):
    return next(line.split() for line in daemon.cli().stdout.splitlines()
                if line.startswith(f"  {address} "))


@pytest.mark.parametrize("family", [4, 6])
def test_a_service_from_nothing_to_traffic_and_back(lab, family):
    daemon, vip = lab.daemon, endpoint(VIP[family], 80) + "/tcp"
    daemon.cli("service", "add", "web", vip, "--forward", "gue", "--table-size", 101)
    assert "no backends" in daemon.cli("status", "web").stdout
    assert daemon.cli("table", "web").stdout == "".join(f"{slot}\t-\n" for slot in range(101))
    for backend in lab.backends:
        assert backend.address[family] in daemon.cli(
            "backend", "add", "web", backend.address[family]).stdout

    slots = daemon.json("table", "web")["slots"]
    assert daemon.cli("table", "web").stdout == "".join(
        f"{slot}\t{address}\n" for slot, address in enumerate(slots))
    client = lab.client.ip_json(f"-{family} route get {VIP[family]}")[0]["prefsrc"]
    for port in range(20000, 20004):
        choice = daemon.json("which", endpoint(client, port), vip)
        assert slots[choice["slot"]] == choice["backend"]
        assert http_get(lab.client, VIP[family], source_port=port) == lab.backend_at(
            choice["backend"]).name
    assert daemon.cli("which", endpoint(client, port), vip).stdout.startswith(
        f"{choice['backend']} (service web, slot {choice['slot']}")

    daemon.cli("service", "del", "web")
    assert "web" in refusal(daemon, "status", "web")


def test_every_option_of_service_add_reaches_the_config(lab):
    lab.daemon.cli(*f"""service add web {VIP[4]}:any/TCP --forward gue --algorithm ring
        --table-size 251 --hash source --idle-timeout 1m --gue-port 7000 --second-chance
        --health http --health-port 80 --health-path /healthz""".split())
    lab.daemon.cli("service", "add", "dns", f"{VIP[4]}:53/udp", "--no-handover")
    lab.daemon.cli("service", "add", "bound", f"{VIP[4]}:81/tcp", "--max-load", "1.25")
    services = lab.daemon.json("config")["services"]
    assert services["web"].items() >= {
        "port": "any", "protocol": "tcp", "forward": "gue", "algorithm": "ring", "table-size": 251,
        "hash": "source", "idle-timeout": "1m", "gue-port": 7000, "second-chance": True}.items()
    assert services["web"]["health"].items() >= {
        "type": "http", "port": 80, "path": "/healthz"}.items()
    assert (services["dns"]["handover"], services["bound"]["max-load"]) == (False, 1.25)


def test_status_follows_weights_drains_and_traffic(lab):
    daemon = lab.daemon
    assert re.search(r"^interface eth0: native XDP, program \d+$", daemon.cli().stdout, re.M)
    assert "25.0% of slots" in re.sub(
        r"2[45]\.\d%", "25.0%", daemon.cli("backend", "set", "echo", ONE, "--weight", 3).stdout)
    assert row(daemon, ONE) == [ONE, "up", "3", "75.0%", "0", "0"]
    assert "nothing to change" in daemon.cli("backend", "set", "echo", ONE, "--weight=3").stdout

    daemon.cli("backend", "drain", "echo", TWO)
    assert row(daemon, TWO)[1:4] == ["draining", "1", "0.0%"]
    with Connection(lab.client, VIP[4]) as connection:
        connection.ask(b"x" * 2000)
        assert re.fullmatch(r"2\.\d\dk", row(daemon, ONE)[-1])
        assert not daemon.cli("backend", "enable", "echo", TWO).stderr
        assert "slots in handover" in daemon.cli("status", "echo").stdout

    daemon.cli("backend", "set", "echo", TWO, "--weight", 0)
    assert f"shunt backend set echo {TWO} --weight 1" in daemon.cli(
        "backend", "enable", "echo", TWO).stderr
    assert daemon.json("backend", "del", "echo", TWO)["changes"]
    assert list(daemon.backends("echo")) == [ONE]


@pytest.mark.parametrize("line, cause", [
    (f"backend add nope {ONE}", "nope"),
    (f"backend add echo {ONE}", "duplicate"),
    ("backend add echo 010.0.0.1", "octal"),
    ("backend drain echo 192.0.2.99 --wait", "192.0.2.99"),
    (f"service add big {VIP[4]}:81/tcp --table-size 65536", "prime"),
    (f"service add big {VIP[4]}:81/tcp --forward nat", "ipip"),
    (f"which 203.0.113.7:1 {VIP[4]}:81/tcp", "no service"),
    ("table nope", "nope"),
    ("top nope", "nope"),
    ("trace service nope", "nope"),
    ("stage commit", "staged"),
    ("stage show", "staged"),
    ("apply -", "empty"),
    ("handover import", "shunt: "),
])
def test_a_refusal_names_its_cause_and_changes_nothing(lab, line, cause):
    before = lab.daemon.api("GET", "/v1/config")
    assert cause in refusal(lab.daemon, "--json", *line.split())
    assert lab.daemon.api("GET", "/v1/config") == before


@pytest.mark.parametrize("name", ["a b", "a/b/backends", "50%2F+?x=1&y#", "..", "-x", "żółć 网",
                                  "\"$(touch x)'\\", "%s%n", "true"])
def test_odd_names_stay_text(lab, name):
    daemon = lab.daemon
    daemon.cli("service", "add", "--table-size=7", "--", name, f"{VIP[4]}:80/tcp")
    daemon.cli("backend", "add", f"--name={name}", "--", name, ONE)
    daemon.cli("backend", "drain", "--wait=1ms", "--", name, name)
    daemon.cli("backend", "enable", "--", name, ONE)
    assert daemon.json("table", "--", name)["slots"] == [ONE] * 7
    assert f"service {name}: " in daemon.cli("status", "--", name).stdout
    assert name in yaml.safe_load(daemon.cli("config").stdout)["services"]
    daemon.cli("service", "del", "--", name)
    assert [service["name"] for service in daemon.json()["services"]] == ["echo"]


def test_completion_offers_names_and_runs_none(lab, tmp_path):
    daemon = lab.daemon
    daemon.apply(lab.config(**{"$(touch x)": lab.service(), "a b": lab.service(6)}))
    socket = daemon.socket_path
    assert complete("shunt table ", socket, cwd=tmp_path) == [r"\$\(touch\ x\)", r"a\ b"]
    assert complete(r"shunt backend del \$\(touch\ x\) ", socket, cwd=tmp_path) == [ONE, TWO]
    assert complete(fr"shunt --socket {socket} backend del a\ b 2001:db8:2::1") == ["11", "12"]
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("scheme", ["http", "socks5h"])
def test_proxy_variables_are_ignored(lab, scheme):
    with lab.balancer.socket() as proxy:
        proxy.bind(("127.0.0.1", 0))
        proxy.listen()
        url = f"{scheme}://127.0.0.1:{proxy.getsockname()[1]}"
        environment = {"PATH": os.environ["PATH"], "no_proxy": "",
                       **dict.fromkeys(["http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"], url)}
        assert "service echo" in lab.daemon.cli("status", env=environment).stdout
        assert not select.select([proxy], [], [], 0)[0]


def test_a_large_body_is_sent_whole_or_refused_by_name(lab):
    config = json.dumps(lab.config(other=lab.service()))
    padded = "#" * (8 << 20) + "\n" + config
    assert "add service other" in lab.daemon.cli("apply", "-", input=padded).stdout
    assert "larger than shuntd accepts" in refusal(lab.daemon, "handover", "import",
                                                   input=" " * (80 << 20))


def test_apply(lab, tmp_path):
    daemon = lab.daemon
    for flags in [], ["--json"]:
        running = daemon.cli("config", *flags).stdout
        assert daemon.cli("apply", "-", input=running).stdout == "nothing to change\n"

    path = daemon.write_config(
        lab.config(echo=lab.service(port=ECHO_PORT, backends=lab.backends[:1])), tmp_path / "a&b")
    plan = daemon.cli("apply", path, "--dry-run").stdout
    assert TWO in plan and re.search(r"echo: 50\.\d% of slots would move", plan)
    assert TWO in daemon.backends("echo")
    assert daemon.cli("apply", path).stdout == plan.replace("would move", "moved")
    assert TWO not in daemon.backends("echo")

    daemon.write_config(lab.config(echo=lab.service(port=ECHO_PORT, table_size=7)), path)
    assert "force" in refusal(daemon, "apply", path)
    daemon.cli("apply", path, "--force")
    assert daemon.json("table", "echo")["size"] == 7

    path.write_text("interfaces: [eth0]\nservces: {}\n")
    assert f"{path}:2" in refusal(daemon, "apply", path)


def test_drain_waits_until_the_last_flow_is_quiet(lab):
    daemon = lab.daemon
    daemon.apply(lab.config(echo=lab.service(6, ECHO_PORT, "udp")))
    with UdpFlow(lab.client, VIP[6]) as flow:
        name = flow.ask()
        address = next(backend.address[6] for backend in lab.backends if backend.name == name)
        spelling = address.upper().replace("::", ":0::")
        short = spawn_shunt(daemon, "backend", "drain", "echo", spelling, "--wait=1")
        short.wait_until(lambda: "waiting" in short.log(), "the drain")
        for _ in range(15):
            assert flow.ask() == name
            with pytest.raises(subprocess.TimeoutExpired):
                short.wait(0.1)
    assert short.wait(60) == 0

    long = spawn_shunt(daemon, "backend", "drain", "echo", address, "--wait")
    long.wait_until(lambda: "no packet for 30s" in long.log(), "the drain")
    daemon.cli("backend", "enable", "echo", address)
    assert long.wait(60) == 1
    assert "enabled again" in long.log()


def test_stage_node_and_handover(lab):
    daemon = lab.daemon
    smaller = json.dumps(lab.config(echo=lab.service(port=ECHO_PORT, backends=lab.backends[:1])))
    for ending, left in ("abort", [ONE, TWO]), ("commit", [ONE]):
        assert "stage commit" in daemon.cli("apply", "--stage", "-", input=smaller).stdout
        assert "stage commit" in daemon.cli().stdout
        assert ONE in daemon.cli("stage", "show").stdout
        assert TWO not in daemon.cli("stage", "show").stdout
        daemon.cli("stage", ending)
        assert (list(daemon.backends("echo")), daemon.status()["staged"]) == (left, False)

    daemon.apply(lab.config({"announce": {"table": 100}}, echo=lab.service(port=ECHO_PORT)))
    assert ", announced" in daemon.cli().stdout
    daemon.cli("node", "drain")
    assert ", not announced" in daemon.cli().stdout
    assert "node: drained" in daemon.cli().stdout
    daemon.cli("node", "enable")
    assert daemon.status()["node"] == "enabled"

    exported = daemon.cli("handover", "export").stdout
    assert daemon.cli("handover", "import", input=exported).stdout.startswith("imported ")


def test_detach(lab):
    assert lab.daemon.cli("detach").stdout == "detached from eth0\n"
    assert "xdp" not in lab.balancer.link()
    assert "interface eth0: detached" in lab.daemon.cli().stdout


def test_another_user_is_told_to_use_sudo(lab):
    copy = shutil.copy(SHUNT, lab.directory)
    for command in "status", "doctor":
        result = subprocess.run([copy, "--socket", lab.daemon.socket_path, command], user=65534,
                                capture_output=True, text=True, timeout=60)
        assert result.returncode == 1
        assert re.search("permission denied.*sudo", result.stdout + result.stderr, re.S)


@pytest.mark.parametrize("line", ["status", "--json status", "config", "table echo",
                                  "handover export"])
def test_a_failed_write_is_a_failure(lab, line):
    with open("/dev/full", "w") as full:
        process = spawn_shunt(lab.daemon, *line.split(), stdout=full)
    wait_for(lambda: process.poll() is not None)
    assert process.returncode == 1
    assert "cannot write the output" in process.log()


def test_jump_warns_of_a_change_that_is_not_at_the_end_of_the_list(lab):
    daemon = lab.daemon
    daemon.cli("service", "add", "web", f"{VIP[4]}:80/tcp", "--algorithm", "jump")
    for verb, address, warns in [("add", ONE, False), ("add", TWO, False), ("drain", TWO, False),
                                 ("enable", TWO, False), ("drain", ONE, True),
                                 ("enable", ONE, True), ("del", ONE, True)]:
        answer = daemon.cli("backend", verb, "web", address)
        assert ("renumbers" in answer.stderr) == warns, (verb, address)
