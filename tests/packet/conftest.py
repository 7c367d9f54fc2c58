"""Fixtures of the balancer's packet tests, most of which share one daemon."""
import pytest

pytest.register_assert_rewrite("balancer_rig")

from balancer_rig import balancer_rig  # noqa: E402


@pytest.fixture(scope="session")
def balancer():
    with balancer_rig() as rig:
        yield rig


@pytest.fixture
def cramped():
    """A new balancer, whose flow table is one bucket of 8 entries."""
    with balancer_rig(flow_capacity=8) as rig:
        yield rig


def pytest_collection_modifyitems(items):
    """Brings a file's tests of one service together, since a change of config takes the time."""
    for path in {item.path for item in items if "balancer" in item.fixturenames}:
        places = [place for place, item in enumerate(items) if item.path == path]
        tests = sorted((items[place] for place in places), key=_service_of)
        for place, test in zip(places, tests):
            items[place] = test


def _service_of(item):
    return str(item.callspec.params.get("service", "")) if hasattr(item, "callspec") else ""
