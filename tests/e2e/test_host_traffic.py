"""The backend program under real traffic from a balancer."""
import json
import random

import pytest

from lab import VIP, curl


@pytest.mark.parametrize("outer, inner", [(4, 4), (4, 6), (6, 4), (6, 6)])
def test_segments_that_gro_merged_arrive_intact(make_lab, outer, inner):
    lab = make_lab(1, servers=["nginx"])
    [backend] = lab.backends
    backend.offload("eth0", gro=True)
    # GRO merges only what comes in one batch. With these it waits 0.2 ms for more.
    backend.run("sh", "-ec", "cd /sys/class/net/eth0; echo 200000 >gro_flush_timeout; "
                "echo 10 >napi_defer_hard_irqs")
    upload = lab.client.directory / "upload"
    upload.write_bytes(random.Random(1).randbytes(2 << 20))
    lab.daemon.start(lab.config())

    def counts():
        status = json.loads(backend.shunt_host("--json").stdout)
        assert not any(status["drops"].values())
        return (status["packets"]["decapsulated"],
                lab.daemon.backends("web")[backend.address[outer]]["packets"])

    for mode in "ipip", "gre", "gue":
        lab.daemon.apply(lab.config(web=lab.service(inner, outer=outer, forward=mode)))
        before = counts()
        curl(lab.client, VIP[inner], f"/files/{mode}", "-T", upload)
        assert (backend.files / mode).read_bytes() == upload.read_bytes()
        unwrapped, sent = (now - then for now, then in zip(counts(), before))
        # The kernel merges no UDP that lacks both a checksum and a socket.
        assert mode == "gue" or unwrapped < sent / 2
