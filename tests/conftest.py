"""Settings for the whole suite: a skipped test is loud, and in CI it is a failure."""
import os
import signal

import pytest

pytest_plugins = ["lab_fixtures"]

# A shell starts a background job with SIGINT ignored, which the programs under test would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    report = (yield).get_result()
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"a test may not be skipped in CI: {report.longrepr}"


def pytest_unconfigure(config):
    reporter = config.pluginmanager.get_plugin("terminalreporter")
    if reporter is None or hasattr(config, "workerinput"):
        return

    def count(*kinds):
        return sum(len(reporter.stats.get(kind, [])) for kind in kinds)

    if count("skipped"):
        print(f"WARNING: {count('skipped')} tests COULD NOT RUN; the reasons are above")
    print(f"{count('passed')} passed, {count('failed', 'error')} failed")
