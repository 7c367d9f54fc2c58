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
