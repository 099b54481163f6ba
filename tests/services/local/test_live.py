"""`demo --serve`, in headless Chromium. Screenshots are left in each test's temporary folder."""

import json
import os
import re
import select
import signal
import socket
import subprocess
import sys
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect
from tests.support.chromium import chromium

from impostor.grid import Grid
from impostor.traces.simulation import SIMULATED_BOX
from impostor_services.cli import run

GRID = Grid(SIMULATED_BOX)
PATIENCE_MS = 60_000


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    """The demo must not call the servers that its environment names, and must end cleanly."""
    work = tmp_path_factory.mktemp("live")
    with socket.create_server(("127.0.0.1", 0)) as deployment:
        place = f"127.0.0.1:{deployment.getsockname()[1]}"
        environment = os.environ | {
            "TMPDIR": str(work),
            "IMPOSTOR_REDIS": f"redis://{place}",
            "IMPOSTOR_KAFKA": place,
            "IMPOSTOR_UPSTREAM": f"http://{place}/?lat={{lat}}&lon={{lon}}",
            "IMPOSTOR_DATA_DIR": str(work / "data"),
        }
        demo = subprocess.Popen(
            [sys.executable, "-m", "impostor_services", "demo", "--serve"],
            cwd=work,
            env=environment,
            text=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
        )
        try:
            found = filter(None, (re.search(r"http://127\.0\.0\.1:\d+/", s) for s in demo.stdout))
            yield (next(found, None) or pytest.fail(demo.stderr.read()))[0]
        finally:
            os.killpg(demo.pid, signal.SIGINT)  # as a terminal sends Ctrl-C
            errors = demo.communicate(timeout=60)[1]
        assert demo.returncode == 0
        assert [line for line in errors.splitlines() if not line.startswith("Compiling")] == []
        assert select.select([deployment], [], [], 0)[0] == []
    assert not [*work.iterdir()]


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def page(browser, url):
    """Any script error, or request to another address, fails the test."""
    faults = []
    with browser.new_context(viewport={"width": 1000, "height": 720}) as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("request", lambda asked: asked.url.startswith(url) or faults.append(asked))
        page.goto(url)
        page.wait_for_selector("#calls li")
        yield page
    assert faults == []


def call(url, route, body=None, **headers):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=60)
    connection.request("POST" if body else "GET", route, body, headers)
    with connection.getresponse() as response:
        return response.status, response.read()


def middle(page, selector):
    return [float(page.get_attribute(selector, axis)) for axis in ("cx", "cy")]


def test_the_fleet_drives_and_only_the_switch_shows_real_positions(page, tmp_path):
    expect(page.locator("#clock")).not_to_have_text(page.inner_text("#clock"), timeout=PATIENCE_MS)
    page.get_by_role("button", name="Pause").click()
    entries = page.locator("#map .entry:not(.past)")
    secrets = page.locator("#map :is(.real, .track, .vehicle, .taxi, .station, text), #calls .own")
    assert (entries.count(), page.locator("#calls li").count(), secrets.count()) == (11, 11, 0)
    page.screenshot(path=tmp_path / "hidden.png")
    page.get_by_role("switch").check()
    assert (entries.count(), page.locator("#map .taxi").count()) == (10, 119)
    # A vehicle keeps its cell until it is a tenth of a side outside.
    assert middle(page, "#map .vehicle") == pytest.approx(middle(page, "#map .real"), abs=0.61)
    page.screenshot(path=tmp_path / "revealed.png")
    page.get_by_role("switch").uncheck()
    assert secrets.count() == 0


def test_a_tap_on_a_phone_asks_from_that_cell(page, tmp_path):
    page.set_viewport_size({"width": 360, "height": 740})
    side = page.locator("#map").bounding_box()["width"] / GRID.cols
    page.click("#map", position={"x": 2.4 * side, "y": 3.6 * side})
    expect(page.locator("#whose")).to_have_text("What you get", timeout=PATIENCE_MS)
    assert middle(page, "#map .real") == [2.5, 3.5]
    assert re.fullmatch(r"Fuel station \d+, [01]\.\d km away", page.inner_text("#answer"))
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.screenshot(path=tmp_path / "phone.png", full_page=True)
    page.get_by_role("button", name="Back").click()
    expect(page.locator("#whose")).to_have_text("What the taxi gets")
    page.route("**/frame", lambda route: route.abort())
    expect(page.get_by_role("alert")).to_contain_text("does not answer", timeout=PATIENCE_MS)


def test_a_label_at_the_maps_edge_does_not_cover_its_mark(page):
    page.click("#map", position={"x": 10, "y": 10})
    expect(page.locator("#whose")).to_have_text("What you get", timeout=PATIENCE_MS)
    mark, label = page.locator("#map .vehicle"), page.locator("#map text", has_text="you")
    mark, label = mark.bounding_box(), label.bounding_box()
    assert label["x"] > mark["x"] + mark["width"] or label["y"] > mark["y"] + mark["height"]


def test_the_lbs_gets_cell_centres_and_nothing_for_a_query_off_the_map(url):
    asked = json.loads(call(url, "/ask", '{"lat": 10.05, "lon": -29.95}')[1])
    cells = [GRID.cell(*point) for point in asked["calls"]]
    assert asked["calls"] == [[GRID.centre_lat[cell], GRID.centre_lon[cell]] for cell in cells]
    assert len(set(cells)) == 11
    assert GRID.cell(10.05, -29.95) in cells
    outside = json.loads(call(url, "/ask", '{"lat": 11, "lon": -29.95}')[1])
    assert (outside["calls"], outside["answer"]["error"]) == ([], "off_map")


@pytest.mark.parametrize("body", [b"\xff", "[]", '{"lat": 91, "lon": 0}', '{"lat": "1"}'])
def test_a_click_that_is_no_point_is_refused(url, body):
    assert call(url, "/ask", body)[0] == 400


@pytest.mark.parametrize(
    "header",
    [{"Host": "rebound.example"}, {"Origin": "http://x.example"}, {"Sec-Fetch-Site": "cross-site"}],
)
def test_another_sites_page_gets_nothing(url, header):
    for route, body in ("/", None), ("/frame", None), ("/ask", '{"lat": 10.05, "lon": -29.95}'):
        assert call(url, route, body, **header)[0] == 403


def test_real_traces_and_a_port_in_use_are_refused(url, capsys):
    for words, cause in (
        ("--serve traces.csv", "only on the simulated fleet"),
        ("--port 8000", "add --serve"),
        (f"--serve --port {urlsplit(url).port}", "in use"),
    ):
        assert run(["demo", *words.split()]) == 1
        assert cause in capsys.readouterr().err
