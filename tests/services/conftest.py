import pytest
from tests.services.proxy import model_file, running

from impostor.model.file import dumps
from impostor_services import ingest
from impostor_services.builder import rebuild
from impostor_services.builder import service as builder
from impostor_services.runtime import loop as runtime
from impostor_services.runtime import warm_up
from impostor_services.worker import preparing, served_model

_blenders = {}


@pytest.fixture
def quick(monkeypatch):
    """For tests that run the whole proxy in their own loop: it looks for news more often."""

    # A blender holds nothing of any vehicle, so tests share one for each model.
    def shared(model, settings, tables=()):
        key = dumps(model), settings.generator
        if key not in _blenders:
            _blenders[key] = warm_up.warm_blender(model, settings, tables)
        return _blenders[key]

    monkeypatch.setattr(served_model, "warm_blender", shared)
    monkeypatch.setattr(rebuild, "warm_blender", shared)
    monkeypatch.setattr(served_model, "_POLL_EVERY_S", 0.02)
    # The other tests leave no core idle.
    monkeypatch.setattr(preparing, "_ATTEMPTS", preparing._ATTEMPTS[1:])
    monkeypatch.setattr(runtime, "_POLL_WAIT_S", 0.05)
    monkeypatch.setattr(ingest, "_SYNC_EVERY_S", 0.05)
    # Tests that want a rebuild ask for one, however slow the machine is.
    monkeypatch.setattr(builder, "_REST_S", 3600)


@pytest.fixture
async def proxy(redis_url, quick):
    async with running(redis_url, model_file()) as proxy:
        yield proxy


@pytest.fixture
async def persistent(redis_url, quick):
    async with running(redis_url, model_file(), generator="persistent") as proxy:
        yield proxy
