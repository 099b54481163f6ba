"""Each fault that operators report has one right result, in a file and in the stream alike."""

import json
from collections import Counter
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from tests.services.proxy import query, running
from tests.traces.files import saving
from tests.traces.files.saving import BOX, Row, local, read, saved, table

from impostor.bus.interface import Incoming, Outgoing
from impostor.errors import InputError
from impostor.grid import Box, Grid
from impostor.model.build import build_model
from impostor.model.file import dumps
from impostor.model.paper.moves import find_moves
from impostor.model.parameters import Parameters
from impostor.store.models import Models
from impostor.store.trajectories import Trajectories
from impostor.traces.cleaning import clean_tracks
from impostor.traces.clock import ROLLOVER_S, FeedClock
from impostor.traces.files.reading import ReadOptions, Traces, read_traces
from impostor.traces.stations import find_stations
from impostor_services.cli import run
from impostor_services.ingest import Ingest
from impostor_services.local.up import ModelFile
from impostor_services.runtime.context import open_context
from impostor_services.runtime.settings import Settings

PARIS = "Europe/Paris"
GRID = Grid(BOX)
SPRING, AUTUMN = 1_206_838_800, 1_224_982_800  # when its clocks changed in 2008
NOON = 1_211_112_000
YEAR_S = 365 * 86_400
NOW_MS = 1_790_000_000_000


def drive(start=NOON, minutes=60, vehicles="abc"):
    """Vehicles that cross the map at 5 km/h, in time order."""
    return [
        Row(
            v, start + 60 * minute + n, round(10.02 + 0.03 * n, 6), round(121.01 + minute / 1300, 6)
        )
        for minute in range(minutes)
        for n, v in enumerate(vehicles)
    ]


GOOD = drive()
MID = 90  # a row of vehicle a
A = GOOD[MID]
EXTRA = A._replace(time=A.time - 30)


def among(*rows, at=MID):
    return [*GOOD[:at], *rows, *GOOD[at:]]


def away(row, later_s=0):
    return row._replace(time=row.time + later_s, lat=row.lat + 0.45)


class Case(NamedTuple):
    sent: list
    dropped: dict
    kept: list = GOOD


def in_paris(rows):
    return [row._replace(time=local(row.time, zone=PARIS)) for row in rows]


def rolled(rows):
    return [row._replace(time=row.time - ROLLOVER_S) for row in rows]


PARKED = [A._replace(time=A.time + 60 * n) for n in (0, 20)]
WITH_STOP = [*GOOD[:MID], *PARKED, *GOOD[MID + 63 :]]
WITH_SILENCE = [*GOOD[:MID], *(r._replace(time=r.time + 5 * 3600, lat=10.1) for r in GOOD[MID:])]
OVER_SPRING, OVER_AUTUMN = drive(SPRING - 4000, 128), drive(AUTUMN - 4000, 128)
TWIN = [row._replace(time=row.time + 20, lat=10.1) for row in GOOD[::3]]

CASES = {
    "0,0": Case(among(EXTRA._replace(lat=0, lon=0)), {"no_fix": 1}),
    "one coordinate 0": Case(among(EXTRA._replace(lat=0.0), EXTRA._replace(lon=0)), {"no_fix": 2}),
    "no fix at first": Case(among(Row("a", 0, 0, 0), at=0), {"no_fix": 1}),
    **{
        f"{years} years ahead": Case(
            among(A._replace(time=A.time + years * YEAR_S)), {"future_time": 1}
        )
        for years in (1, 10, 30, 500)
    },
    "years ahead from every vehicle": Case(among(*drive(NOON + 3 * YEAR_S, 1)), {"future_time": 3}),
    "a clock never set": Case(
        among(A._replace(time=0), A._replace(time=315_964_800)), {"past_time": 2}
    ),
    "week rollover": Case(among(*rolled([EXTRA])), {"week_rollover": 1}),
    "a vehicle that stays rolled over": Case(
        [*GOOD[:MID], *(rolled([r])[0] if r.vehicle == "a" else r for r in GOOD[MID:])],
        {"week_rollover": 30},
        [*GOOD[:MID], *(r for r in GOOD[MID:] if r.vehicle != "a")],
    ),
    "a fleet that rolls over together": Case(
        GOOD[:60] + rolled(GOOD[60:]), {"week_rollover": 120}, GOOD[:60]
    ),
    "a backlog": Case([*GOOD[:30], *GOOD[150:], *GOOD[30:150]], {}),
    "parked, repeating its time": Case(
        [*WITH_STOP[:MID], *PARKED[:1] * 19, *WITH_STOP[MID:]], {"repeat": 19}, WITH_STOP
    ),
    "seconds and milliseconds": Case(
        [row._replace(time=row.time * 1000 + 7) if n % 2 else row for n, row in enumerate(GOOD)], {}
    ),
    "daylight saving begins": Case(in_paris(OVER_SPRING), {}, OVER_SPRING),
    "daylight saving ends": Case(in_paris(OVER_AUTUMN), {}, OVER_AUTUMN),
    "a local time that was skipped": Case(
        [*OVER_SPRING, A._replace(time="2008-03-30 02:30:00")], {"skipped_time": 1}, OVER_SPRING
    ),
    "hours of silence": Case(WITH_SILENCE, {}, WITH_SILENCE),
    "a jump and back": Case(among(away(EXTRA)), {"jump": 1}),
    "a jump within the map": Case(among(EXTRA._replace(lat=10.105)), {"jump": 1}),
    "a jump of two fixes": Case(among(away(EXTRA), away(EXTRA, 10)), {"jump": 2}),
    "a jump at first": Case(among(GOOD[0]._replace(time=NOON - 30, lat=10.105), at=0), {"jump": 1}),
    "two cars with one id": Case(
        sorted(GOOD + TWIN, key=lambda r: r.time), {"jump": 4, "shared_id": 56}
    ),
    "one fix swapped": Case(among(EXTRA._replace(lat=A.lon, lon=A.lat)), {"lat_lon_swapped": 1}),
}


@cache
def model_file():
    parameters = Parameters(GRID, PARIS)
    return ModelFile(dumps(build_model(Traces.of(saving.fleet(30, 12)), parameters)), parameters)


def as_cells(rows):
    return sorted((row.vehicle, row.time, GRID.cell(row.lat, row.lon)) for row in rows)


async def stored_tracks(context, vehicles):
    """As the worker and the builder read them, with the vehicles' names put back."""
    names = {context.keyring.pseudonym(vehicle): vehicle for vehicle in vehicles}
    tracks, dropped = clean_tracks(await Trajectories(context.redis, GRID).read([*names]), GRID)
    columns = (column.tolist() for column in (tracks.vehicle, tracks.time, tracks.cell))
    rows = [(names[tracks.names[v]], *rest) for v, *rest in zip(*columns, strict=True)]
    return tracks, sorted(rows), dropped


@pytest.fixture
async def stream(redis_url):
    async with open_context(Settings(secret="s" * 32, redis=redis_url)) as context:
        await Models(context.redis).publish(*model_file())
        ingest = Ingest(context, FeedClock())

        async def streamed(rows):
            messages = [Incoming(None, json.dumps(row._asdict()).encode(), NOW_MS) for row in rows]
            letters = []
            for start in range(0, len(messages), 50):
                letters += (await ingest.handle(messages[start : start + 50])).messages
            tracks, kept, dropped = await stored_tracks(context, "abc")
            samples = context.metrics.dropped.collect()[0].samples
            counted = {s.labels["reason"]: s.value for s in samples if s.name.endswith("_total")}
            return tracks, kept, Counter(dropped) + Counter(counted), letters

        yield streamed


@pytest.mark.parametrize("fault", CASES)
def test_in_a_file(fault, tmp_path):
    sent, dropped, kept = CASES[fault]
    assert read(saved(tmp_path, "a.csv", table(sent)), PARIS) == (sorted(kept), dropped)


@pytest.mark.parametrize("fault", CASES)
async def test_in_the_stream(fault, stream):
    sent, dropped, kept = CASES[fault]
    assert (await stream(sent))[1:3] == (as_cells(kept), dropped)


@pytest.fixture(params=["file", "stream"])
def tracks_of(request, tmp_path, stream):
    async def tracks(rows):
        if request.param == "stream":
            return (await stream(rows))[0], None
        fixes = read_traces(saved(tmp_path, "a.csv", table(rows)), ReadOptions(PARIS)).all()
        return fixes.on(GRID), fixes

    return tracks


async def test_the_stop_of_a_vehicle_that_repeats_its_time_is_still_found(tracks_of):
    tracks, fixes = await tracks_of(CASES["parked, repeating its time"].sent)
    dwell_limit_s = np.full((24, GRID.size), 1080, np.float32)
    stations = find_stations(tracks, PARIS, dwell_limit_s, fixes)
    own = stations.row[tracks.vehicle[stations.row] == 0]
    assert tracks.cell[own].tolist() == [GRID.cell(A.lat, A.lon)] * 2


async def test_hours_of_silence_are_a_break_and_no_journey(tracks_of):
    tracks, _ = await tracks_of(WITH_SILENCE)
    moves = find_moves(tracks, GRID)
    assert len(set(moves.stretch.tolist())) == 6
    assert set((moves.target - moves.origin).tolist()) == {1}


@pytest.mark.parametrize("wrong_s", [10 * YEAR_S, -ROLLOVER_S, -NOON])
async def test_a_wrong_time_in_the_very_first_fix_hides_nothing(wrong_s, stream, tmp_path):
    sent = among(A._replace(vehicle="z", time=A.time + wrong_s), at=0)
    assert read(saved(tmp_path, "a.csv", table(sent)))[0] == sorted(GOOD)
    assert (await stream(sent))[1:3] == (as_cells(GOOD), {})


async def test_a_repeated_hour_that_the_feed_does_not_settle_is_named(stream):
    *_, dropped, [letter] = await stream([A._replace(time="2008-10-26 02:30:00")])
    assert dropped == {"ambiguous_time": 1}
    assert b"daylight saving" in letter.value


async def test_swapped_coordinates_get_a_message_that_says_so(stream, tmp_path):
    swapped = [row._replace(lat=row.lon, lon=row.lat) for row in GOOD]
    with pytest.raises(InputError, match=r"latitude and longitude look swapped.*--lat-column"):
        read(saved(tmp_path, "a.csv", table(swapped)))
    _, kept, _, letters = await stream(swapped)
    assert not kept
    assert all(b"latitude and longitude look swapped" in letter.value for letter in letters)
    assert len(letters) == len(GOOD)


def test_a_swap_that_only_the_map_shows_is_named_too(tmp_path, capsys):
    path = saved(tmp_path, "a.csv", table([("a", NOON, -8.61, 41.15)]))
    assert run(["build", str(path), "--out", f"{path}.model", "--bbox=41.1,-8.7,41.2,-8.5"]) == 1
    assert "latitude and longitude look swapped" in capsys.readouterr().err


def test_a_box_across_the_180th_meridian_is_refused_with_that_reason(tmp_path, capsys):
    rows = [Row("a", NOON + 60 * n, -16.8, (359.95 + n / 500) % 360 - 180) for n in range(50)]
    path = saved(tmp_path, "fiji.csv", table(rows))
    assert read(path) == (rows, {})
    across = "--bbox=-16.9,179.9,-16.7,-179.9"
    build = ["build", str(path), "--out", f"{path}.model"]
    for command in ([*build, across], ["up", across, "--data-dir", str(tmp_path / "d")]):
        assert run(command) == 1
        assert "180th meridian" in capsys.readouterr().err
    assert read_traces(path).check_box(Box(-16.9, 179.9, -16.7, 180)) is None


DIRT = [EXTRA._replace(lat=0), away(EXTRA), A, *rolled([EXTRA]), A._replace(time=2**31)]
DIRT_COUNTED = dict.fromkeys(["future_time", "jump", "no_fix", "repeat", "week_rollover"], 1)


def test_a_commands_summary_counts_drops_by_reason(tmp_path, capsys):
    path = saved(tmp_path, "a.csv", table(among(*DIRT)))
    model = saved(tmp_path, "model", model_file().file)
    flags = f"--model {model} --out {path}.out --generator paper"
    assert run(["blend", str(path), *flags.split()]) == 0
    summary = capsys.readouterr().err
    assert all(f"dropped 1 {reason}: " in summary for reason in DIRT_COUNTED)


async def test_the_running_proxy_counts_drops_and_keeps_nothing_personal(redis_url, capfd, caplog):
    caplog.set_level("DEBUG", "impostor")
    shapes = {"a": saving.traccar_message, "b": saving.owntracks_message, "c": Row._asdict}
    messages = [shapes[row.vehicle](row) for row in among(*DIRT)]
    messages.append(saving.traccar_message(A, fixTime="private"))
    settings = {"generator": "paper", "rebuild_every_s": 1, "seal_streams": False}
    async with running(redis_url, model_file(), **settings) as proxy:
        sent = [Outgoing(proxy.topics.positions, None, json.dumps(m).encode()) for m in messages]
        await proxy.context.bus.send(sent)
        await proxy.until(lambda: proxy.metric("dropped_fixes_total", reason="jump"))
        counted = {r: proxy.metric("dropped_fixes_total", reason=r) for r in DIRT_COUNTED}
        assert counted == DIRT_COUNTED
        assert (await stored_tracks(proxy.context, "abc"))[1] == as_cells(GOOD)

        asked = query("a", A.time, (A.lat, A.lon))
        before = await proxy.batch_for(asked)
        for wrong, reason in (
            ({"time": 4_000_000_000}, "bad_time"),
            ({"time": A.time - ROLLOVER_S}, "bad_time"),
            ({"lat": 0, "lon": 0}, "no_fix"),
            ({"lon": 0, "time": A.time + 300}, "no_fix"),
        ):
            assert await proxy.error_for(asked | wrong) == reason
        assert (await proxy.batch_for(asked | {"id": "again"}))["locations"] == before["locations"]
        assert len(proxy.dead_letters) == 1
        held = repr([await proxy.stored(), proxy.dead_letters, proxy.scrape()])
    assert "private" not in f"{held}{capfd.readouterr()}{caplog.text}".lower()
