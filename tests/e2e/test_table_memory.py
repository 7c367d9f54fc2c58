"""max-table-memory: what the daemon refuses, and what it must go on running."""
import json

import pytest
import xxhash

from lab import VIP


@pytest.fixture
def lab(make_lab):
    return make_lab(2, servers=(), host_up=False)


def test_a_config_over_the_limit_is_refused_and_changes_nothing(lab):
    daemon = lab.daemon.start(lab.config({"max-table-memory": "200KiB"}, web=lab.service()))
    before = daemon.cli("config").stdout
    larger = json.dumps(lab.config({"max-table-memory": "200KiB"},
                                   web=lab.service(), more=lab.service(port=81)))
    for arguments in (["check", "-"], ["apply", "-"], ["apply", "--stage", "-"],
                      ["service", "add", "more", f"{VIP[4]}:81/tcp"]):
        result = daemon.cli(*arguments, input=larger, check=False)
        assert result.returncode == 1
        assert "need 256.1KiB of memory in all, and the limit is 200KiB" in result.stderr
        assert "max-table-memory" in result.stderr
    assert daemon.cli("config").stdout == before

    daemon.cli("service", "add", "more", f"{VIP[4]}:81/tcp", "--table-size=251", "--fail-grace=1m")
    assert daemon.api("GET", "/v1/config")["services"]["more"]["fail-grace"] == "1m"


def test_a_saved_config_over_the_limit_starts_with_its_unchanged_file(lab):
    """As after an upgrade from a release with no limit. A low limit stands for the default."""
    daemon = lab.daemon
    config = lab.config({"max-table-memory": "1KiB"}, web=lab.service())
    digest = xxhash.xxh64(daemon.write_config(config).read_bytes()).hexdigest()
    refused = lab.balancer.run(*daemon.command(), check=False)
    assert refused.returncode == 1 and "max-table-memory" in refused.stderr

    head = {"version": 1, "file-digest": digest, "node-drained": False}
    body = f"{json.dumps(head)}\n{json.dumps(config)}\n"
    daemon.state_dir.mkdir(exist_ok=True)
    (daemon.state_dir / "state").write_text(f"shunt-state {xxhash.xxh64(body).hexdigest()}\n{body}")
    daemon.start()
    daemon.cli("backend", "drain", "web", "192.0.2.11")
    daemon.restart()
    assert daemon.backends("web")["192.0.2.11"]["drain"]
