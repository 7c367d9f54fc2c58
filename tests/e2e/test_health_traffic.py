"""What health checks do to real traffic, and checks that go the way of that traffic."""
import signal

import pytest

from lab import BALANCER, BUILD, ECHO_PORT, VIP, Lab, http_get, wait_for
from lab_fixtures import watched
from probed import server, wait_for_health

HTTP = {"type": "http", "path": "/healthz", "interval": "30ms", "timeout": "20s"}
VIA_VIP = {"via": "vip", "interval": "50ms", "timeout": "300ms", "rise": 1, "fall": 2}
DEVICE = "shunt-probe0"


def reached(lab):
    """With three backends, 60 requests miss one of them once in ten billion runs."""
    return {http_get(lab.client, VIP[4]) for _ in range(60)}


def wait_for_slots(lab, wanted):
    wait_for(lambda: [one["slots"] > 0 for one in lab.daemon.service("web")["backends"]] == wanted,
             f"the backends with slots to be {wanted}")


def test_traffic_follows_health_through_reloads_and_restarts(make_lab):
    lab = make_lab(3, servers=["nginx"])
    first, second, third = lab.backends
    # No run lasts for 60,000 probes, so only state that was lost could bring a backend back.
    health = {**HTTP, "rise": 60000}
    lab.daemon.start(lab.config(web=lab.service(health=health)))
    wait_for_slots(lab, [True, True, True])
    assert reached(lab) == lab.names

    second.set_healthy(False)
    wait_for_slots(lab, [True, False, True])
    status = lab.daemon.backends("web")[second.address[4]]
    assert (status["state"], status["health"]) == ("down", "down")
    assert "HTTP status 503" in status["reason"]
    second.set_healthy(True)

    def reload():
        lab.daemon.write_config(lab.config(web=lab.service(health=health, idle_timeout="5m"),
                                           other=lab.service(port=81)))
        lab.daemon.process.send_signal(signal.SIGHUP)
        wait_for(lambda: len(lab.daemon.status()["services"]) == 2, "the reload")

    def change_the_check():
        lab.daemon.apply(lab.config(web=lab.service(health={**health, "interval": "20ms"})))

    def crash():
        lab.daemon.kill()
        lab.daemon.start()

    for upset in reload, change_the_check, lab.daemon.restart, crash:
        upset()
        assert [one["health"] for one in lab.daemon.service("web")["backends"]] == [
            "up", "down", "up"], upset.__name__
        assert reached(lab) == {first.name, third.name}


def test_a_new_backend_gets_traffic_only_after_it_passes(make_lab):
    lab = make_lab(2, servers=["nginx"])
    old, new = lab.backends
    lab.daemon.start(lab.config(web=lab.service(backends=[old], health=HTTP)))
    new.set_healthy(False)
    new.servers["nginx"].send_signal(signal.SIGSTOP)
    lab.daemon.cli("backend", "add", "web", new.address[4])
    wait_for_health(lab.daemon, "web", ["up", "pending"])
    assert reached(lab) == {old.name}

    new.servers["nginx"].send_signal(signal.SIGCONT)
    wait_for_health(lab.daemon, "web", ["up", "down"])
    assert reached(lab) == {old.name}
    assert lab.daemon.backends("web")[new.address[4]]["packets"] == 0

    new.set_healthy(True)
    wait_for_slots(lab, [True, True])
    assert reached(lab) == lab.names


def test_when_all_down(make_lab):
    lab = make_lab(2, servers=["nginx"])
    lab.daemon.start(lab.config(web=lab.service(health=HTTP)))
    for backend in lab.backends:
        backend.set_healthy(False)
    wait_for(lambda: lab.daemon.service("web")["all_down"], "all to be down")
    wait_for_slots(lab, [True, True])
    assert reached(lab) == lab.names

    lab.daemon.apply(lab.config(web=lab.service(health=HTTP, when_all_down="drop")))
    with pytest.raises(TimeoutError):
        http_get(lab.client, VIP[4], timeout=0.2)
    assert lab.daemon.status()["drops"]["no_backend"] > 0

    lab.backends[1].set_healthy(True)
    wait_for_slots(lab, [False, True])
    assert reached(lab) == {lab.backends[1].name}


def ways(lab, family):
    """A service for each way of forwarding, two of them with backends of the other family."""
    other = 10 - family
    udp = {**VIA_VIP, "type": "udp", "send": "hello", "expect": "hello"}
    return {
        f"l2-{family}": lab.service(family, health={**VIA_VIP, "type": "http"}),
        f"ipip-{family}": lab.service(family, ECHO_PORT, forward="ipip",
                                      health={**VIA_VIP, "type": "tcp"}),
        f"gue-{family}": lab.service(family, ECHO_PORT, "udp", forward="gue", outer=other,
                                     health=udp),
        f"gre-{family}": lab.service(family, "any", forward="gre", outer=other,
                                     health={**VIA_VIP, "type": "http", "port": 80}),
    }


@pytest.fixture
def via_vip():
    with watched(Lab, 2) as lab:
        lab.daemon.binary = BUILD / "sanitized/shuntd"
        yield lab
        assert lab.daemon.stop() == 0


def expect(lab, second_is_down=lambda name: False):
    def as_expected():
        return all([one["health"] for one in service["backends"]] ==
                   ["up", "down" if second_is_down(service["name"]) else "up"]
                   for service in lab.daemon.status()["services"])

    wait_for(as_expected, "the checks via the VIP")


def test_via_vip_finds_a_lost_vip_and_a_lost_tunnel(via_vip):
    lab, second = via_vip, via_vip.backends[1]
    lab.daemon.start(lab.config(**ways(lab, 4), **ways(lab, 6)))
    expect(lab)

    # As a router, it sends the probe back towards the VIP, where the other backend might answer.
    second.sysctl("net.ipv4.ip_forward", 1)
    second.ip(f"address del {VIP[4]}/32 dev lo")
    expect(lab, lambda name: name.endswith("4"))
    second.ip(f"address add {VIP[4]}/32 dev lo", f"address del {VIP[6]}/128 dev lo")
    expect(lab, lambda name: name.endswith("6"))
    assert http_get(lab.balancer, second.address[6]) == second.name

    second.ip(f"address add {VIP[6]}/128 dev lo")
    expect(lab)
    second.run("tc", "filter", "del", "dev", "eth0", "ingress")
    expect(lab, lambda name: not name.startswith("l2"))


def test_a_first_probe_via_the_vip_waits_for_the_neighbour(via_vip):
    """UDP, since TCP would send its packet again by itself."""
    lab, backend = via_vip, via_vip.backends[0]
    once = {**VIA_VIP, "type": "udp", "expect": backend.name, "interval": "1h", "timeout": "1m"}
    lab.balancer.sysctl("net.ipv4.neigh.eth0.retrans_time_ms", 300)
    backend.sysctl("net.ipv4.conf.eth0.arp_ignore", 8)
    backend.sysctl("net.ipv4.conf.all.arp_ignore", 8)
    lab.daemon.start(lab.config(echo=lab.service(4, ECHO_PORT, "udp", backends=[backend],
                                                 health=once)))
    wait_for_health(lab.daemon, "echo", ["pending"])
    backend.sysctl("net.ipv4.conf.eth0.arp_ignore", 1)
    backend.sysctl("net.ipv4.conf.all.arp_ignore", 1)
    wait_for_health(lab.daemon, "echo", ["up"])


def test_via_vip_to_the_balancer_itself(via_vip):
    lab = via_vip
    lab.balancer.configure("lo", f"{VIP[4]}/32")
    with server(lab.balancer, lambda connection: None) as port:
        service = lab.service(port=port, health={**VIA_VIP, "type": "tcp"})
        lab.daemon.start(lab.config(own={**service, "backends": [BALANCER[4]]}))
        wait_for_health(lab.daemon, "own", ["up"])
        lab.balancer.ip(f"address del {VIP[4]}/32 dev lo")
        wait_for_health(lab.daemon, "own", ["down"])
        assert "VIP is not on this host" in lab.daemon.backends("own")[BALANCER[4]]["reason"]


def test_via_vip_with_the_vip_on_the_balancer_and_strict_rp_filter(via_vip):
    lab = via_vip
    lab.balancer.configure("lo", f"{VIP[4]}/32", f"{VIP[6]}/128")
    lab.balancer.sysctl("net.ipv4.conf.all.rp_filter", 1)
    lab.daemon.start(lab.config(**ways(lab, 4), **ways(lab, 6)))
    expect(lab)
    lab.backends[1].stop()
    expect(lab, lambda name: True)
    for service in lab.daemon.status()["services"]:
        wait_for(lambda: "refused" in lab.daemon.service(service["name"])["backends"][1]["reason"],
                 f"the reason for {service['name']}")


def test_via_vip_closes_its_connections_and_cleans_up(via_vip):
    def connections():
        return set(lab.backends[0].run("ss", "-Htn", "state", "connected", "dst", BALANCER[4])
                   .stdout.splitlines())

    def devices():
        return [link["ifname"] for link in lab.balancer.ip_json("link show type tun")]

    def counter(host, name):
        return int(host.run("nstat", "-asz", name).stdout.split()[-2])

    lab = via_vip
    patient = {**VIA_VIP, "type": "tcp", "timeout": "2s", "fall": 1}
    config = lab.config(echo=lab.service(4, ECHO_PORT, forward="ipip", health=patient))
    lab.daemon.start(lab.config())
    assert devices() == []
    lab.daemon.apply(config)
    expect(lab)
    lab.daemon.kill()
    wait_for(lambda: not devices(), "the device to go with the daemon")
    lab.daemon.start()

    for damage in f"link del {DEVICE}", f"link set {DEVICE} down", "link show":
        lab.balancer.ip(damage)
        count = counter(lab.backends[0], "TcpPassiveOpens")
        wait_for(lambda: counter(lab.backends[0], "TcpPassiveOpens") > count + 3, "more probes")
    lab.daemon.apply(lab.config())
    wait_for(lambda: not devices(), "the device to go with the last check")
    assert len(connections()) <= 3, "only what the kill and the damage cut off may stay open"
    assert " failed: " not in lab.daemon.log()
