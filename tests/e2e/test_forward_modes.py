"""Real clients reach real servers through the balancer, however its program got there."""
import pytest

from lab import BALANCER, CLIENT, ECHO_PORT, ROUTER, VIP, UdpFlow, curl, endpoint, http_get
from lab.kernel import attached

NATIVE, GENERIC = 1, 2  # IFLA_XDP_ATTACHED


def assert_serves(lab, family=4):
    assert curl(lab.client, VIP[family]) in lab.names


@pytest.mark.parametrize("outer", [4, 6], ids=["over4", "over6"])
@pytest.mark.parametrize("forward", ["l2", "ipip", "gue", "gre"])
def test_tcp_and_udp_in_both_families(make_lab, forward, outer):
    lab = make_lab(2)
    services = {}
    for family in 4, 6:
        services[f"web{family}"] = lab.service(family, forward=forward, outer=outer)
        services[f"udp{family}"] = lab.echo_service("udp", family, forward=forward, outer=outer)
    daemon = lab.daemon.start(lab.config(**services))
    assert lab.balancer.link()["xdp"]["mode"] == NATIVE

    for family in 4, 6:
        assert_serves(lab, family)
        assert http_get(lab.client, VIP[family], "/client").endswith(CLIENT[family])
        reached = set()
        for port in range(20000, 20024):
            with UdpFlow(lab.client, VIP[family], source_port=port) as flow:
                which = daemon.api("GET", f"/v1/which?source={flow.source}"
                                   f"&destination={endpoint(VIP[family], ECHO_PORT)}/udp")
                assert flow.ask() == lab.backend_at(which["backend"]).name
                reached.add(which["backend"])
        assert len(reached) == 2
        assert sum(each["packets"] for each in daemon.backends(f"udp{family}").values()) == 24
    assert not any(daemon.status()["drops"].values())


def test_a_program_attached_with_ip_passes_everything_and_is_then_adopted(make_lab):
    lab = make_lab(1)
    lab.attach()
    program = attached(lab.balancer)
    lab.client.run("ping", "-c1", "-W10", BALANCER[4])

    [interface] = lab.daemon.start(lab.config(web=lab.service())).status()["interfaces"]
    assert (interface["mode"], interface["prog_id"]) == ("native", program["id"])
    assert attached(lab.balancer)["id"] == program["id"]
    assert_serves(lab)
    lab.client.run("ping", "-c1", "-W10", BALANCER[4])


def test_the_program_outlives_the_daemon_until_it_is_detached(make_lab):
    lab = make_lab(1)
    [interface] = lab.daemon.start(lab.config(web=lab.service())).status()["interfaces"]
    assert (interface["mode"], interface["prog_id"]) == ("native", attached(lab.balancer)["id"])
    assert lab.daemon.stop() == 0
    assert_serves(lab)

    lab.daemon.start().cli("detach")
    assert attached(lab.balancer) is None
    assert lab.daemon.status()["interfaces"][0]["mode"] == "detached"
    with pytest.raises(OSError):
        http_get(lab.client, VIP[4], timeout=0.3)

    lab.daemon.cli("apply", lab.daemon.config_path)
    assert_serves(lab)


def test_a_device_without_native_xdp_gets_generic_and_a_warning(make_lab):
    lab = make_lab(1)
    lab.balancer.bridge("br1")
    lab.balancer.ip("address flush dev eth0", "link set eth0 master br1")
    lab.balancer.configure("br1", f"{BALANCER[4]}/24", gateways=[ROUTER[4]])
    lab.daemon.start(lab.config({"interfaces": ["br1"]}, web=lab.service(forward="ipip")))

    assert lab.balancer.link("br1")["xdp"]["mode"] == GENERIC
    assert lab.daemon.status()["interfaces"][0]["mode"] == "generic"
    assert "generic" in lab.daemon.log()
    assert_serves(lab)
