"""A change that leaves no backend to take new flows is made, with a warning."""
import pytest


def warns(answer):
    return any("no backend" in warning for warning in answer["warnings"])


@pytest.mark.parametrize("keys", [{"drain": True}, {"weight": 0}], ids=["drain", "weight 0"])
def test_draining_the_last_backend_warns(make_lab, keys):
    lab = make_lab(2, servers=())
    first, last = (backend.address[4] for backend in lab.backends)
    lab.daemon.start(lab.config(web=lab.service()))
    assert not warns(lab.daemon.set_backend("web", first, **keys))
    assert warns(lab.daemon.set_backend("web", last, **keys))
    assert lab.daemon.backends("web")[last]["state"] == "draining"
    assert not warns(lab.daemon.set_backend("web", first, drain=False, weight=1))
