"""The model, `shunt table`, `shunt which` and the data plane agree on where a flow goes."""
from itertools import islice

import pytest

from balancer_frames import FAMILIES, ON_LINK, Service, each
from balancer_model import maglev
from lab import endpoint

BACKENDS = ON_LINK.hosts(4, 4) + ON_LINK.hosts(6, 4)

# Balancers of different releases serve one VIP together, so these values may never change.
PINNED = [
    ("", "flow", "203.0.113.7", 40112, 0xE5BAFD8B, 58811, "2001:db8:2::14"),
    ("", "flow", "2001:db8:1::7", 40112, 0x1B6593AE, 7013, "2001:db8:2::12"),
    ("any text", "flow", "203.0.113.7", 40112, 0xDD5C8DF1, 56669, "192.0.2.14"),
    ("any text", "flow", "2001:db8:1::7", 40112, 0x68418DE0, 26689, "2001:db8:2::12"),
    ("any text", "source", "203.0.113.7", 40112, 0x1CFC7978, 7420, "192.0.2.13"),
    ("any text", "source", "2001:db8:1::7", 40112, 0x95212845, 38177, "192.0.2.11"),
]


def which(balancer, flow):
    service = flow.service
    answer = balancer.daemon.json("which", endpoint(flow.client, flow.sport),
                                  f"{endpoint(service.vip, flow.dport)}/{service.protocol}")
    return answer["service"], answer["slot"], answer["backend"]


def test_the_model_gives_the_tables_that_envoy_publishes():
    names = [f"127.0.0.1:{port}" for port in range(90, 96)]
    assert maglev(tuple((name, 1) for name in names), 7) == [
        names[i] for i in (2, 4, 0, 1, 5, 0, 3)]
    assert maglev(((names[0], 1), (names[1], 2)), 17) == [
        names[i] for i in (1, 0, 0, 1, 0, 1, 1, 0, 1, 1, 1, 1, 1, 0, 1, 0, 1)]


@pytest.mark.parametrize("seed, by, client, sport, hash, slot, backend", PINNED)
def test_the_mapping_never_changes(balancer, seed, by, client, sport, hash, slot, backend):
    service = Service(6 if ":" in client else 4, "gue", BACKENDS, size=65537, seed=seed)
    flow = service.having(hash=by).flow().but(client=client, sport=sport)
    balancer.serve(flow.service)
    assert flow.hash == hash
    assert which(balancer, flow) == ("web", slot, backend)
    balancer.assert_forwards(flow, flow.packet(), backend)


@pytest.mark.parametrize("size", [11, 257, 65539])
def test_table_is_the_models_and_packets_follow_it_in_its_first_and_last_slots(balancer, size):
    service = Service(backends=BACKENDS, size=size, weights=dict(zip(BACKENDS, (3, 0, 1, 2))))
    balancer.serve(service)
    assert balancer.daemon.json("table", "web") == {"size": size, "slots": service.table}
    edge = size // 1000
    for where in (lambda flow: flow.slot <= edge), (lambda flow: flow.slot >= size - 1 - edge):
        flow = next(service.flows(where))
        balancer.assert_forwards(flow, flow.packet())


@each(FAMILIES + [service.udp() for service in FAMILIES])
def test_which_names_the_backend_that_packets_reach(balancer, service):
    service = service.but(backends=BACKENDS)
    balancer.serve(service)
    for backend in BACKENDS:
        flow = next(service.flows(lambda flow: service.owner(flow) == backend))
        assert which(balancer, flow) == (service.name, flow.slot, backend)
        balancer.assert_forwards(flow, flow.packet("S"), backend)


@pytest.mark.parametrize("algorithm", ["maglev-lockstep", "ring", "ketama", "rendezvous", "jump",
                                       "slots", "modulo"])
def test_packets_follow_the_table_of_any_algorithm(balancer, algorithm):
    service = Service(backends=BACKENDS).having(algorithm=algorithm)
    balancer.serve(service)
    table = balancer.daemon.json("table", "web")["slots"]
    assert table != service.table or algorithm == "maglev-lockstep"
    for flow in islice(service.flows(), 12):
        balancer.assert_forwards(flow, flow.packet(), table[flow.slot])


@each(FAMILIES)
def test_hash_source_keeps_a_client_on_one_backend_in_like_services(balancer, service):
    web = service.having(hash="source")
    balancer.serve(web, web.udp())
    backend = web.owner(web.flow())
    for sport in 0, 1, 40000, 65535:
        for flow in web.flow().but(sport=sport), web.udp().flow().but(sport=sport):
            balancer.assert_forwards(flow, flow.packet(), backend)
    assert which(balancer, web.flow()) == ("web", web.flow().slot, backend)


@each(FAMILIES)
def test_a_service_on_its_own_port_comes_before_one_on_any(balancer, service):
    rest = service.but(name="rest", port="any", forward="gre")
    balancer.serve(service, rest, rest.udp().but(port="any"))
    flows = [service.flow(), rest.udp().flow(dport=80),
             *(rest.flow(dport=port) for port in (0, 1, 81, 80 << 8, 65535))]
    for flow in flows:
        balancer.assert_forwards(flow, flow.packet())
        if flow.dport:
            assert which(balancer, flow)[:2] == (flow.service.name, flow.slot)


def test_each_of_many_services_gets_its_own_packets(balancer):
    """The IPv6 addresses differ in one half only. The GUE port tells the services apart."""
    addresses = [*(f"198.51.100.{n}" for n in range(1, 17)),
                 *(f"2001:db8:100::{n}" for n in range(1, 9)),
                 *(f"2001:db8:100:{n}::1" for n in range(1, 9))]
    services = [Service(6 if ":" in address else 4, "gue", name=f"{n}-{protocol}-{port}",
                        address=address, protocol=protocol, port=port, size=11
                        ).having(gue_port=1000 + 4 * n + 2 * (protocol == "udp") + port % 2)
                for n, address in enumerate(addresses) for protocol in ("tcp", "udp")
                for port in (80, 443)]
    balancer.serve(*services)
    balancer.assert_forwards_all([service.flow(n) for n, service in enumerate(services)])
