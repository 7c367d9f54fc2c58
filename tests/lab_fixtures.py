"""Fixtures for tests that need namespaces. scripts/lab/ documents what they return.

Each test gets namespaces of its own, so tests may run side by side. A test that fails shows the
logs of its processes, and a test fails if one of them crashed or upset a sanitizer.
"""
import os
import re
import signal
from contextlib import ExitStack, contextmanager

import pytest

from lab import Lab, Network

CRASHES = {-signal.SIGSEGV, -signal.SIGABRT, -signal.SIGBUS, -signal.SIGILL, -signal.SIGFPE}
SANITIZER_REPORT = re.compile(r"(ERROR|WARNING|FATAL): \w+Sanitizer|: runtime error: ")


@contextmanager
def watched(make, *arguments, **options):
    """Makes a Network or a Lab. Fixtures of a wider scope can use this too."""
    if os.geteuid():
        pytest.skip("network namespaces need root")
    with make(*arguments, **options) as network:
        yield network
        logs = {process.log_path: process.log() for process in network.processes}
        for path, text in logs.items():
            if text:
                print(f"--- {path.relative_to(path.parents[1])}\n{text[-6000:]}")
        assert not [process.args for process in network.processes if process.poll() in CRASHES]
        assert not [path for path, text in logs.items() if SANITIZER_REPORT.search(text)]


@pytest.fixture
def network():
    """An empty Network, for a topology of the test's own."""
    with watched(Network) as made:
        yield made


@pytest.fixture
def make_lab():
    """Makes the standard lab with Lab's options: make_lab(2, mtu=9000, servers=())."""
    with ExitStack() as stack:
        yield lambda *arguments, **options: stack.enter_context(watched(Lab, *arguments, **options))


@pytest.fixture
def lab(make_lab):
    """The standard lab with four backends. Its daemon is not started yet."""
    return make_lab()
