"""max-load bounds each backend's connections, even when one client address opens half of them."""
import math

import pytest

from lab import CLIENTS, VIP, Hold, addresses
from lab.changes import Changes

CONNECTIONS = 4000
HEAVY, *LIGHT = addresses(CLIENTS[4], 1001)
SOURCES = [source for light in LIGHT for source in (HEAVY, light)]


def busiest_over_bound(report):
    """The busiest of four backends' connections, as a multiple of the bound for 1.25."""
    assert report.intact, report
    ratio = max(report.open.values()) / math.ceil(1.25 * sum(report.open.values()) / 4)
    print(report, ratio)
    return ratio


@pytest.fixture
def lab(make_lab):
    return make_lab(4, servers=["echo"])


def test_the_busiest_backend_stays_within_its_bound(lab):
    config = lab.config(echo=lab.echo_service(hash="source", max_load=1.25))
    lab.daemon.start(config)
    with Hold(lab.client, VIP[4], CONNECTIONS, sources=SOURCES, rate=1000) as hold:
        assert 0.95 <= busiest_over_bound(hold.check()) <= 1.05
        # The counts must outlast a move of the flow table, and the daemon.
        lab.daemon.restart({**config, "flow-capacity": 65536})
        hold.wait_for_new(1500)
        assert 0.95 <= busiest_over_bound(hold.check()) <= 1.05
        Changes(lab, seed=1).make(20, hold)
        assert hold.check().intact


def test_without_it_the_heavy_client_overloads_a_backend(lab):
    lab.daemon.start(lab.config(echo=lab.echo_service(hash="source")))
    with Hold(lab.client, VIP[4], CONNECTIONS, sources=SOURCES, rate=0) as hold:
        assert busiest_over_bound(hold.check()) > 1.5


def test_switching_it_on_and_off_breaks_no_connection(lab):
    plain = lab.config(echo=lab.echo_service(hash="source"))
    bounded = lab.config(echo=lab.echo_service(hash="source", max_load=1.25))
    lab.daemon.start(plain)
    with Hold(lab.client, VIP[4], 1000, sources=SOURCES, rate=1000) as hold:
        for config in bounded, plain:
            lab.daemon.apply(config)
            hold.wait_for_new(500)
            assert hold.check().intact
