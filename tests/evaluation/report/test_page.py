"""The HTML report, in headless Chromium. Screenshots are left in the test's temporary folder."""

import json

import pytest
from playwright.sync_api import expect
from tests.support.chromium import chromium
from tests.support.places import EAST, WEST, city, lorries, together

from impostor.traces.simulation import write_csv
from impostor_services.cli import run


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture
def show(browser):
    """Opens a report offline. Any script error, or request for a second file, fails the test."""
    faults = []
    with browser.new_context(offline=True, viewport={"width": 1200, "height": 900}) as context:

        def opened(path):
            page = context.new_page()
            page.on("pageerror", faults.append)
            page.on("console", lambda message: message.type == "error" and faults.append(message))
            page.on("request", lambda asked: asked.url != path.as_uri() and faults.append(asked))
            page.goto(path.as_uri())
            return page

        yield opened
    assert faults == []


def test_the_page_leads_with_the_figure_and_draws_every_chart(show, evaluated, tmp_path):
    page, figures = show(evaluated.page), evaluated.figures
    score = figures["generators"][0]["horizons"]["all"]
    cards = page.locator("#headline b").all_text_contents()
    rate = score["attackers"][score["best"]]["hit_rate"]["value"]
    assert float(cards[0].removesuffix(" %")) == pytest.approx(100 * rate, abs=0.051)
    assert cards[-1] == "20.0 %"
    methods = len(figures["generators"] + figures["baselines"])
    assert page.locator("#attackers circle").count() == 16
    assert page.locator("#methods circle").count() == 3 * methods
    assert page.locator("#noise circle").count() == len(figures["laplace"]) + 2
    assert page.locator("#figures tr").count() == 1 + 3 * methods
    fills = page.locator("#classes rect").evaluate_all(
        "all => all.map(r => r.getAttribute('fill'))"
    )
    assert len({fill for fill in fills if fill.startswith("hsl")}) > 1
    assert not any(word in page.inner_html("main") for word in ("NaN", "undefined"))
    page.screenshot(path=tmp_path / "report.png", full_page=True)


def test_the_real_track_is_hidden_until_the_switch_is_set(show, evaluated):
    page = show(evaluated.page)
    entries, secrets = page.locator("#day .entry:not(.past)"), page.locator("#day .real, .track")
    assert (entries.count(), secrets.count()) == (5, 0)
    page.get_by_role("switch").check()
    assert (entries.count(), secrets.count()) == (4, 2)
    real = page.locator("#day .real")
    end = page.locator(".track").get_attribute("points").split()[-1]
    assert end == f"{real.get_attribute('cx')},{real.get_attribute('cy')}"
    page.get_by_role("switch").uncheck()
    assert (entries.count(), secrets.count()) == (5, 0)


def test_play_moves_the_day_on_and_pause_holds_it(show, evaluated):
    page = show(evaluated.page)
    page.clock.install()
    clock, before = page.locator("#clock"), page.inner_text("#clock")
    page.get_by_role("button", name="Play").click()
    page.clock.run_for(1000)
    expect(clock).not_to_have_text(before)
    page.get_by_role("button", name="Pause").click()
    paused = clock.inner_text()
    page.clock.run_for(1000)
    assert clock.inner_text() == paused


def test_a_report_without_baselines_leaves_them_out_and_fits_a_phone(show, fleet_file, tmp_path):
    path, flags = tmp_path / "report.html", "--generator paper --horizon single --max-batches 500"
    assert run(["evaluate", str(fleet_file), *flags.split(), "--html", str(path)]) == 0
    page = show(path)
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.locator("#methods, #noise").count() == 0
    assert page.locator("#attackers circle").count() == 4
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    page.screenshot(path=tmp_path / "phone.png", full_page=True)


def test_each_region_is_scored_and_drawn(show, tmp_path, capsys):
    traces, html, figures = (tmp_path / name for name in ("t.csv", "r.html", "r.json"))
    cities = city("w", *WEST, 30, 8), city("e", *EAST, 25, 8, seed=2)
    write_csv(together(*cities, lorries()), traces)
    flags = ["--horizon", "single", "--max-batches", "500", "--html", html, "--json", figures]
    assert run([*map(str, ["evaluate", traces, *flags])]) == 0
    regions = json.loads(figures.read_text())["regions"]
    assert [one["hit_rate"] is not None for one in regions[:3]] == [True, True, False]
    assert "Region 3 was not scored: too little data" in capsys.readouterr().out
    page = show(html)
    expect(page.locator("#regions path")).to_have_count(len(regions))
    rate = f"{100 * regions[1]['hit_rate']['value']:.1f} %"
    expect(page.locator("#region-figures tr").nth(2)).to_contain_text(rate)
    page.screenshot(path=tmp_path / "regions.png")
