"""Rehearse tests on the simulated accelerator: `pytest -p tests.devices.plugin --device lazy`."""

import pytest

from tests.devices.simulator import Simulator


class _Forgetful(Simulator):
    def _sync(self, kind):
        pass

    def _stray(self, kind):
        pass


def simulation():
    """The simulated device, with no records kept."""
    return _Forgetful().running()


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    with simulation():
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtestloop():
    with simulation():
        return (yield)
