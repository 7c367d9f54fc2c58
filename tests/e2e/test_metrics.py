"""The metrics, as promtool and a real Prometheus see them, and the listener that serves them."""
import itertools
import json
import socket
import subprocess
from urllib.parse import quote

import pytest
import yaml

from lab import ROOT, VIP, Daemon, Lab, curl, http_get, veth, wait_for
from lab_fixtures import watched
from probed import EMPTY, Pair, wait_for_health

PORT = 9464
ALERTS = ROOT / "docs/examples/alerts.yml"
AWKWARD = ['say "hi"', "back\\slash\\", "ünï 日本", "{a=b},#%s"]


@pytest.fixture(scope="module")
def lab():
    """Has carried ten requests. The service `sick` has a backend that is down and one draining."""
    with watched(Lab, 2, servers=["nginx"]) as lab:
        first, second = (backend.address[4] for backend in lab.backends)
        sick = {**lab.service(port=81, health={"type": "tcp", "interval": "1h"}),
                "backends": [first, {"address": second, "weight": 7, "drain": True}]}
        lab.daemon.start(lab.config(
            {"metrics": f"127.0.0.1:{PORT}"}, web=lab.service(), sick=sick,
            **{name: lab.service(6, port) for port, name in enumerate(AWKWARD, 1)},
            empty=lab.service(port="any", protocol="udp", backends=[])))
        wait_for_health(lab.daemon, "sick", ["down", "down"])
        for _ in range(10):
            http_get(lab.client, VIP[4])
        yield lab


def scrape(lab):
    return http_get(lab.balancer, "127.0.0.1", "/metrics", PORT) + "\n"


def promtool(*arguments, **options):
    result = subprocess.run(["promtool", *arguments], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr


def test_promtool_accepts_them(lab):
    promtool("check", "metrics", input=scrape(lab))
    promtool("check", "metrics", input=lab.daemon.api("GET", "/metrics"))


def test_the_manual_lists_every_metric(lab):
    manual = (ROOT / "docs/metrics.md").read_text()
    served = {line.split()[2] for line in scrape(lab).splitlines() if line.startswith("# TYPE")}
    listed = {line.split("`")[1] for line in manual.splitlines() if line.startswith("| `shunt_")}
    assert served == listed


def test_the_listener_can_only_read(lab):
    def status(method, path, *options):
        return lab.balancer.run("curl", "-qs", "--noproxy", "*", "-o", "/dev/null", "-w",
                                "%{http_code}", "-X", method, *options,
                                f"http://127.0.0.1:{PORT}{path}").stdout

    before = lab.daemon.api("GET", "/v1/config")
    assert status("POST", "/v1/detach") == "405"
    assert status("POST", "/v1/node/drain") == "405"
    assert status("DELETE", "/v1/services/web") == "405"
    assert status("PUT", "/v1/config", "-d", json.dumps(lab.config())) == "413"
    for path in "/v1/config", "/v1/handover", "/v1/trace":
        assert status("GET", path) == "404"
    assert lab.daemon.api("GET", "/v1/config") == before
    assert http_get(lab.client, VIP[4]) in lab.names


def test_head_gets_no_body(lab):
    with lab.balancer.socket() as client:
        client.connect(("127.0.0.1", PORT))
        client.sendall(b"HEAD /metrics HTTP/1.0\r\n\r\n")
        headers, _, body = client.makefile("rb").read().partition(b"\r\n\r\n")
    assert b" 200 " in headers and b"text/plain; version=0.0.4" in headers and body == b""


def test_prometheus_scrapes_them_and_alerts(lab):
    def query(expression, *labels):
        path = f"/api/v1/query?query={quote(expression)}"
        result = json.loads(curl(lab.balancer, "127.0.0.1", path, port=9090))["data"]["result"]
        return {tuple(one["metric"].get(label) for label in labels): float(one["value"][1])
                for one in result}

    directory = lab.balancer.directory
    (directory / "prometheus.yml").write_text(json.dumps({
        "global": {"scrape_interval": "200ms", "evaluation_interval": "200ms"},
        "rule_files": [str(ALERTS)],
        "scrape_configs": [{"job_name": "shunt",
                            "static_configs": [{"targets": [f"127.0.0.1:{PORT}"]}]}]}))
    prometheus = lab.balancer.spawn(
        "prometheus", f"--config.file={directory}/prometheus.yml",
        f"--storage.tsdb.path={directory}/data", "--web.listen-address=127.0.0.1:9090")
    prometheus.wait_until(lambda: "Server is ready" in prometheus.log(), "Prometheus")
    wait_for(lambda: query("shunt_build_info"), "a scrape")

    status = lab.daemon.status()
    services = status["services"]
    assert {service["name"] for service in services} > set(AWKWARD)
    assert query("shunt_service_digest_info", "service", "digest") == {
        (service["name"], service["digest"]): 1 for service in services}
    assert query("shunt_drops_total", "reason") == {
        (reason,): count for reason, count in status["drops"].items()}
    for metric, value in {"packets_total": lambda backend: backend["packets"],
                          "bytes_total": lambda backend: backend["bytes"],
                          "weight": lambda backend: backend["weight"],
                          "slots": lambda backend: backend["slots"],
                          "up": lambda backend: backend["state"] == "up",
                          "draining": lambda backend: backend["state"] == "draining"}.items():
        assert query(f"shunt_backend_{metric}", "service", "backend") == {
            (service["name"], backend["address"]): value(backend)
            for service in services for backend in service["backends"]}, metric
    assert query("sum(shunt_backend_packets_total)")[()] >= 30
    assert query("sum by (service) (shunt_backend_healthy)", "service") == {("sick",): 0}

    wait_for(lambda: query("ALERTS", "alertname", "service").keys() == {
        ("ShuntBackendDown", "sick"), ("ShuntNoBackendUp", "sick")}, "the alerts")
    prometheus.kill()


def test_each_alert_fires_for_its_fault_alone(lab, tmp_path):
    backend = '{service="web",backend="192.0.2.11"}'
    faults = {
        "ShuntDaemonDown": {'up{job="shunt"}': "0x20"},
        "ShuntNotAttached": {'shunt_interface_program_id{interface="eth0"}': "0x20"},
        "ShuntNoBackendUp": {f"shunt_backend_up{backend}": "0x20",
                             f"shunt_backend_draining{backend}": "1x20"},
        "ShuntBackendDown": {f"shunt_backend_up{backend}": "0x20",
                             f"shunt_backend_draining{backend}": "0x20",
                             'shunt_backend_up{service="web",backend="192.0.2.12"}': "1x20"},
        "ShuntBackendFlapping": {f"shunt_backend_healthy{backend}": "0 1 " * 10 + "0"},
        "ShuntBalancersDisagree": {
            'shunt_service_digest_info{instance="a",service="web",digest="1"}': "1x20",
            'shunt_service_digest_info{instance="b",service="web",digest="2"}': "1x20"},
        "ShuntFlowTableFull": {"shunt_flow_overflows_total": "0+1x20"},
        "ShuntDropping": {'shunt_drops_total{reason="no_backend"}': "0+6000x20"},
    }
    rules = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
    assert {rule["alert"] for rule in rules} == faults.keys()
    served = scrape(lab)
    for name in {series.split("{")[0] for fault in faults.values() for series in fault} - {"up"}:
        assert f"# TYPE {name} " in served

    (tmp_path / "tests.yml").write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": [
        {"interval": "1m",
         "input_series": [{"series": name, "values": values} for name, values in series.items()],
         "promql_expr_test": [{
             "expr": 'count by (alertname) (ALERTS{alertstate="firing"})', "eval_time": "20m",
             "exp_samples": [{"labels": f'{{alertname="{alert}"}}', "value": 1}]}]}
        for alert, series in faults.items()]}))
    promtool("check", "rules", ALERTS)
    promtool("test", "rules", tmp_path / "tests.yml")


@pytest.fixture
def pair():
    with watched(Pair) as pair:
        yield pair


def metrics_on(address):
    return {**EMPTY, "metrics": f"{address}:{PORT}"}


def answering_addresses(pair):
    """Those of three local addresses on which the metrics can be had."""
    def answers(address):
        with pair.balancer.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as client:
            if client.connect_ex((address, PORT)):
                return False
            client.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
            return b"shunt_build_info" in client.makefile("rb").read()

    return set(filter(answers, ["127.0.0.1", "127.0.0.2", "::1"]))


REACHED_BY = {"0.0.0.0": {"127.0.0.1", "127.0.0.2"}, "127.0.0.1": {"127.0.0.1"},
              "[::]": {"127.0.0.1", "127.0.0.2", "::1"}, "[::1]": {"::1"}}
MOVES = list(itertools.permutations(REACHED_BY, 2))


def test_the_listener_moves_between_addresses_of_one_port(pair):
    pair.daemon.start(EMPTY)
    for address in itertools.chain(*MOVES):
        pair.daemon.apply(metrics_on(address))
        assert answering_addresses(pair) == REACHED_BY[address]


def test_a_refused_move_leaves_the_listener_as_it_was(pair):
    pair.daemon.start(EMPTY)
    for old, new in MOVES:
        pair.daemon.apply(metrics_on(old))
        # Saving the state is the last step that can refuse a change.
        saved = pair.daemon.state_dir.rename(pair.daemon.state_dir.with_name("saved"))
        pair.daemon.state_dir.write_text("not a directory")
        status, answer = pair.daemon.request("PUT", "/v1/config", metrics_on(new))
        pair.daemon.state_dir.unlink()
        saved.rename(pair.daemon.state_dir)
        assert status >= 400 and "Not a directory" in answer["error"]
        assert answering_addresses(pair) == REACHED_BY[old]


@pytest.mark.parametrize("holder", ["shuntd", socket.SO_REUSEADDR, socket.SO_REUSEPORT],
                         ids=["shuntd", "SO_REUSEADDR", "SO_REUSEPORT"])
def test_a_move_onto_another_programs_port_is_refused(pair, holder):
    pair.daemon.start(metrics_on("127.0.0.1"))
    with pair.balancer.socket() as other:
        if holder == "shuntd":
            veth(pair.balancer, "eth1", pair.backend, "eth1", xdp=True)
            pair.balancer.configure("eth1", "203.0.113.1/24")
            Daemon(pair.balancer, name="second").start({**metrics_on("127.0.0.3"),
                                                        "interfaces": ["eth1"]})
        else:
            other.setsockopt(socket.SOL_SOCKET, holder, 1)
            other.bind(("127.0.0.3", PORT))
            other.listen()
        for address in "0.0.0.0", "[::]", "127.0.0.3":
            status, answer = pair.daemon.request("PUT", "/v1/config", metrics_on(address))
            assert status >= 400
            assert f"cannot listen on {address}:{PORT}: Address already in use" in answer["error"]
            assert answering_addresses(pair) == {"127.0.0.1"}
