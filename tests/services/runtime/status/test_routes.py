import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import make_mocked_request

from impostor.errors import InputError
from impostor_services.runtime.clock import Clock
from impostor_services.runtime.health import Health, monitoring
from impostor_services.runtime.metrics import Metrics
from impostor_services.runtime.status.client import local_url
from impostor_services.runtime.status.routes import _admit

TOKEN = "a-token-of-the-status"


async def statuses(path, *requests):
    metrics = Metrics()
    health = Health(metrics, Clock())
    health.has("relay", "redis")
    async with (
        monitoring("127.0.0.1:0", metrics, health),
        aiohttp.ClientSession(local_url(*health.facts.monitoring)) as http,
    ):
        return [(await http.get(path, **request)).status for request in requests]


@pytest.mark.parametrize("path", ["/", "/status", "/status.json"])
async def test_with_no_token_a_foreign_name_and_a_relayed_request_are_turned_away(path):
    headers = {}, {"Host": "localhost:1"}, {"Host": "rebound.test"}, {"X-Forwarded-For": "::2"}
    assert await statuses(path, *({"headers": one} for one in headers)) == [200, 200, 403, 403]


def test_another_machine_needs_a_token_whatever_host_it_names():
    headers = {"Host": "localhost", "Authorization": f"Bearer {TOKEN}"}
    request = make_mocked_request("GET", "/status", headers).clone(remote="192.0.2.7")
    with pytest.raises(web.HTTPForbidden):
        _admit(request, None)
    _admit(request, TOKEN)


async def test_a_token_is_then_needed_on_loopback_too_but_never_for_the_probes(monkeypatch):
    monkeypatch.setenv("IMPOSTOR_STATUS_TOKEN", TOKEN)
    right = [
        {"headers": {"Authorization": f"Bearer {TOKEN}", "Host": "proxy.test"}},
        {"headers": {"Authorization": aiohttp.encode_basic_auth("anyone", TOKEN)}},
        {"params": {"token": TOKEN}},
    ]
    wrong = [{}, {"params": {"token": TOKEN + "é"}}, {"headers": {"Authorization": "Basic ?"}}]
    assert await statuses("/status", *right, *wrong) == [200] * 3 + [401] * 3
    for path in "/metrics", "/healthz", "/readyz":
        assert await statuses(path, {"headers": {"Host": "pod.test"}}) == [200]


async def test_a_short_token_stops_the_start(monkeypatch):
    monkeypatch.setenv("IMPOSTOR_STATUS_TOKEN", "short")
    with pytest.raises(InputError, match="IMPOSTOR_STATUS_TOKEN takes 16"):
        await statuses("/status")
