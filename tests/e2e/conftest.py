"""A hub for each test, and servers that the tests of one file share."""

import pytest

pytest.register_assert_rewrite("harness", "conformance")

from harness.browser import Console, chromium  # noqa: E402
from harness.certificates import cloud  # noqa: E402
from harness.devices import Sensor, Web  # noqa: E402
from harness.hub import Hub  # noqa: E402
from harness.mqtt import Broker  # noqa: E402
from harness.onem2m import Cse  # noqa: E402
from harness.opcua import Factory, Plant  # noqa: E402


@pytest.fixture
def hub(tmp_path):
    with Hub(tmp_path / "hub") as started:
        yield started


@pytest.fixture(scope="module")
def shared_plant(request):
    with Plant(**getattr(request.module, "PLANT", {})) as started:
        yield started


@pytest.fixture
def plant(shared_plant):
    """asyncua's server, with the file's PLANT options, an empty journal and no quirks."""
    shared_plant.quirks()
    shared_plant.ask("journal")
    return shared_plant


@pytest.fixture(scope="module")
def factory(request, tmp_path_factory):
    """node-opcua's server, with the file's FACTORY options."""
    with Factory(
        folder=tmp_path_factory.mktemp("factory"), **getattr(request.module, "FACTORY", {})
    ) as started:
        yield started


@pytest.fixture
def rest(hub, plant):
    return hub.session(plant)


@pytest.fixture
def broker(tmp_path):
    with Broker(tmp_path) as started:
        yield started


@pytest.fixture
def web():
    with Web() as started:
        yield started


@pytest.fixture
def sensor():
    with Sensor() as started:
        yield started


@pytest.fixture
def cse(tmp_path):
    with Cse(tmp_path) as started:
        yield started


@pytest.fixture(scope="session")
def pki(tmp_path_factory):
    return cloud(tmp_path_factory.mktemp("pki"))


@pytest.fixture(scope="module")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def console(browser, hub):
    with Console(browser, hub) as opened:
        yield opened
