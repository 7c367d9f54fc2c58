"""The packet benchmarks run outside CI. These keep them in working order, and time nothing."""
import re

import pytest
from contenders import Balancer, service
from driver import Driver, Traffic
from libbpf import HAS_FRAGS, XDP_TX
from test_lab_benchmarks import run_script

from lab import wait_for


@pytest.mark.parametrize("vip", ["198.51.100.1", "2001:db8:f::1"])
def test_the_driver_makes_as_many_flows_as_it_is_told(network, vip) -> None:
    balancer = Balancer(network)
    program = balancer.start({"web": service(vip, **{"max-load": 100})})
    driver = Driver(Traffic(vip), program, HAS_FRAGS)
    driver.set(Traffic(vip, 17, flags=0x02), in_order=True)
    driver.run(3 << 17, XDP_TX)
    status = balancer.daemon.status()
    assert sum(each["packets"] for each in status["services"][0]["backends"]) == 3 << 17
    wait_for(lambda: (1 << 17) - 50 < balancer.daemon.status()["flows"]["used"] <= 1 << 17)


@pytest.mark.usefixtures("network")
def test_the_packet_cost_benchmark_runs() -> None:
    output = run_script("packet_cost.py", "--only", "IPv", "SYN", "not ours", "l2", "gue", "VLAN",
                        "--rounds", 1, "--packets", 20000)
    assert len(re.findall(r"^\S.{31} *-?\d+\.\d$", output, re.M)) == 8


@pytest.mark.usefixtures("network")
def test_frames_come_back_through_each_balancer() -> None:
    output = run_script("packet_rate.py", "--rounds", 1, "--packets", 5000)
    assert re.findall(r"^(\w+) .*%$", output, re.M) == ["Shunt", "nftables", "bare"]
