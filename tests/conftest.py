import os
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from harness import MOSQUITTO, Listener, Mosquitto
from hypothesis import HealthCheck, settings
from support import require

from mtdg_stream.cli.assembly import running
from mtdg_stream.config import Config, make

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_environment(monkeypatch):
    for name in [name for name in os.environ if name.startswith("MTDG_") and name != "MTDG_TEST_DATA"]:
        monkeypatch.delenv(name)


@pytest.fixture
def data():
    require(os.environ.get("MTDG_TEST_DATA"), "needs the real tapes: set MTDG_TEST_DATA")
    return Path(os.environ["MTDG_TEST_DATA"])


@pytest.fixture
def mosquitto(tmp_path):
    require(MOSQUITTO, "needs Mosquitto")
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def serving(tmp_path):
    """The real service in this process, on its embedded broker unless told otherwise, and a listener on it."""

    @asynccontextmanager
    async def start(hooks=None, **settings):
        config = make(Config, {"listen": "127.0.0.1:0", "state_dir": str(tmp_path / "state"), "order": 5} | settings)
        async with running(config, **hooks or {}) as (service, access, page, _):
            listener = Listener(access)
            service.config, service.access, service.page = config, access, page
            async with listener.open():
                yield service, listener

    return start
