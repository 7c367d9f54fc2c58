"""The daemon has no data race, by ThreadSanitizer, while API calls of every kind come at once."""
import itertools
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from lab import BUILD, CLIENT, ECHO_PORT, VIP, Hold, Network, Numbered
from lab.faults import QUICK_CHECK
from lab.network import run
from lab_fixtures import watched

ROUNDS = 12
CHECK = {**QUICK_CHECK, "interval": "50ms", "timeout": "20s", "rise": 1, "fall": 1}
RACY_PROGRAM = """
#include <pthread.h>
#include <unistd.h>
int shared;
static void *write_it(void *unused) { shared = 1; return unused; }
int main(void)
{
    pthread_t thread;
    pthread_create(&thread, 0, write_it, 0);
    usleep(100000);
    shared = 2;
    return pthread_join(thread, 0);
}
"""


def test_the_lab_notices_a_race():
    with pytest.raises(AssertionError, match=r"racy-\d+\.log"), watched(Network) as network:
        program = network.directory / "racy"
        run("cc", "-fsanitize=thread", "-xc", "-", "-o", program, input=RACY_PROGRAM)
        process = network.host("host").spawn(program)
        process.wait(60)
        assert "data race" in process.log()


def config(lab, number=0):
    """Each number differs from the last in flow-capacity, max-load and its spare services."""
    keys = {"table_size": 4099, "idle_timeout": "2s", "health": CHECK}
    spares = {f"spare{port}": lab.service(port=port, **keys) for port in range(81, 82 + number % 4)}
    return lab.config(
        {"flow-capacity": 32768 << number % 2, "announce": {"table": 100}},
        tcp=lab.echo_service(fail_grace="500ms", forward="gue", second_chance=True, **keys),
        udp=lab.echo_service("udp", **keys, **({"max_load": 1.5} if number % 3 else {})), **spares)


def callers(lab):
    """Functions of a round's number, each for a thread of its own."""
    daemon = lab.daemon
    edited = lab.backends[0].address[4]

    def reader(path):
        return lambda number: daemon.api("GET", path)

    def edit(number):
        daemon.set_backend("tcp", edited, drain=number % 2 == 0, weight=1 + number % 3)
        daemon.api("POST", f"/v1/node/{'drain' if number % 2 else 'enable'}")
        # An apply may have removed what was just added.
        daemon.add_backend("udp", "192.0.2.99")
        assert daemon.request("DELETE", "/v1/services/udp/backends/192.0.2.99")[0] in (200, 404)
        daemon.api("POST", "/v1/services", {"name": "brief", **lab.service(6, table_size=251)})
        assert daemon.request("DELETE", "/v1/services/brief")[0] in (200, 404)

    def apply(number):
        if number % 3:
            daemon.apply(config(lab, number))
        else:
            daemon.apply(config(lab, number), "stage")
            daemon.api("POST", "/v1/staged/commit")

    def dry_run(number):
        daemon.send("PUT", "/v1/config?dry-run=1", config(lab, number)).close()
        daemon.apply(config(lab, number), "dry-run")

    def export_and_import(number):
        status, answer = daemon.request("PUT", "/v1/handover", daemon.api("GET", "/v1/handover"))
        # An apply may have removed one of the exported services.
        assert status == 200 or "not here" in answer["error"], answer

    def trace(number):
        with daemon.send("GET", "/v1/trace?seconds=1"):
            time.sleep(0.1)

    def flap(number):
        """One, two and then all backends fail."""
        for index, backend in enumerate(lab.backends):
            backend.set_healthy(index >= (0, 1, 0, 2, 0, 4)[number % 6])
        time.sleep(0.3)

    paths = ["/v1/status", "/metrics", "/v1/config", "/v1/handover", "/v1/services/tcp/table",
             f"/v1/which?source={CLIENT[4]}:1&destination={VIP[4]}:{ECHO_PORT}/tcp"]
    return {**{path: reader(path) for path in paths},
            **{call.__name__: call
               for call in (edit, apply, dry_run, export_and_import, trace, flap)}}


def test_concurrent_calls_with_traffic_and_flapping_health(lab):
    lab.daemon.binary = BUILD / "thread-sanitized/shuntd"
    lab.daemon.start(config(lab), wrapper=["env", "TSAN_OPTIONS=halt_on_error=1"])
    calls = callers(lab)
    rounds, deadline = dict.fromkeys(calls, 0), time.monotonic() + 180
    failures = []

    def repeat(name):
        """Until the slowest caller has done its rounds, so that all overlap throughout."""
        for number in itertools.count(1):
            if min(rounds.values()) >= ROUNDS or failures or time.monotonic() > deadline:
                return
            try:
                calls[name](number)
            except Exception as error:
                failures.append((name, error))
            rounds[name] = number
            time.sleep(0.02)

    with (Hold(lab.client, VIP[4], 100, busy=1, rate=100, churn=100) as hold,
          Numbered(lab.client, VIP[4], flows=50, rate=500, timeout=1) as udp,
          ThreadPoolExecutor(len(calls)) as pool):
        list(pool.map(repeat, calls))
        print(rounds, hold.report(), udp.report())
    status = lab.daemon.stop()
    _, _, report = lab.daemon.log().partition("ThreadSanitizer")
    assert not report, report
    assert (status, failures) == (0, [])
    assert min(rounds.values()) >= ROUNDS
    assert "is down" in lab.daemon.log()
