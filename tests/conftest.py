"""Fixtures that every folder of tests shares."""

import os

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["support.labs", "support.processes"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share a costly model, browser or server run in one process, so that it is made once."""
    for item in items:
        shared = [name for name in ("browser", "postgres_server", "undisturbed") if name in item.fixturenames]
        if {"model", "training"} & set(item.path.parent.parts[-2:]):
            shared = ["model"]
        if shared:
            item.add_marker(pytest.mark.xdist_group(shared[0]))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("FADECAST_NO_SKIPS"):
        report.outcome = "failed"
        report.longrepr = f"A skipped test is a failure here: {report.longrepr}"
    return report
