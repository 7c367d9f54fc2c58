"""The balancer's packet tests share one daemon."""
import pytest

pytest.register_assert_rewrite("balancer_rig")


@pytest.fixture(scope="session")
def balancer():
    from balancer_rig import balancer_rig

    with balancer_rig() as rig:
        yield rig
