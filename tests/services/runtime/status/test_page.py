"""The status page, in headless Chromium. Screenshots are left in the test's temporary folder."""

import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect
from tests.support.chromium import chromium
from tests.support.servers import wait_until

from impostor_services.runtime.clock import Clock
from impostor_services.runtime.health import Health, monitoring
from impostor_services.runtime.metrics import Metrics
from impostor_services.runtime.status.client import local_url
from impostor_services.runtime.status.report import SweepStatus

TOKEN = "a-token-of-the-status"
MARKUP = "<img/src=x/onerror=alert(1)>`</code><script>`" + "w" * 80


@pytest.fixture
def tab():
    with chromium() as browser:
        yield browser.new_page(viewport={"width": 1200, "height": 800})


@contextmanager
def served(metrics, health):
    """From a thread, as Playwright has this one's event loop."""
    done = threading.Event()

    async def serve():
        async with monitoring("127.0.0.1:0", metrics, health):
            await asyncio.to_thread(done.wait)

    with ThreadPoolExecutor() as pool:
        serving = pool.submit(asyncio.run, serve())
        try:
            wait_until(lambda: health.facts.monitoring or serving.done(), "the server")
            yield local_url(*health.facts.monitoring)
        finally:
            done.set()
            serving.result()


def test_the_page_follows_the_proxy_loads_nothing_and_fits_a_phone(tab, tmp_path, monkeypatch):
    monkeypatch.setenv("IMPOSTOR_STATUS_TOKEN", TOKEN)
    metrics, faults, asked = Metrics(), [], set()
    health = Health(metrics, Clock())
    health.has("worker", "redis", False)
    tab.on("pageerror", lambda error: faults.append(error))
    tab.on("console", lambda message: message.type == "error" and faults.append(message))
    tab.on("request", lambda request: asked.add(request.url))
    tab.clock.install()

    def refreshed_until(selector, words):
        wait_until(lambda: tab.clock.run_for(500) or words in tab.text_content(selector), words)

    with served(metrics, health) as base:
        response = tab.goto(url := f"{base}/status?token={TOKEN}")
        assert response.headers["content-security-policy"].startswith("default-src 'none'")
        expect(tab.locator("h1")).to_have_text("Not ready")
        expect(tab.locator("#status .problem")).to_contain_text("Redis is unavailable to worker")

        health.facts.sweep = lambda: SweepStatus(True, 200, 50, 150, 12, 3000, 50)
        metrics.blended.inc(1234)
        metrics.dropped.labels(MARKUP).inc()
        health.has("worker", "redis")
        refreshed_until("h1", "Ready")
        expect(tab.locator("#headline b")).to_have_text("1,234")
        expect(tab.locator("progress")).to_have_attribute("value", "0.250")
        expect(tab.locator("#faults dt")).to_have_text(MARKUP.replace("`", ""))
        metrics.refusals.labels("too_few_cells").inc()
        refreshed_until("#faults", "too_few_cells")
        expect(tab.locator("#faults dd code")).to_have_text("--cell-size")
        assert tab.locator("#status :is(img, script)").count() == 0
        tab.screenshot(path=tmp_path / "status.png")
        tab.set_viewport_size({"width": 360, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") <= 360
        tab.screenshot(path=tmp_path / "phone.png")
        assert (faults, asked) == ([], {url})
    refreshed_until("#lost", "The proxy does not answer")
    expect(tab.get_by_role("alert")).to_be_visible()
