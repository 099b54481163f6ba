"""A model built from the start of a real recording serves the rest, with a swap on the way.

The quick test takes the first files of each archive. The soak takes them all.
"""

import tarfile
from itertools import islice

import numpy as np
import pytest
from tests.services.proxy import running

from impostor.grid import Box, Grid
from impostor.model.build import build_model
from impostor.model.file import dumps
from impostor.model.parameters import Parameters
from impostor.traces.files.reading import ReadOptions, read_traces
from impostor.traces.recording import Traces
from impostor_services.builder import service as builder
from impostor_services.local.replay import Replay, Script
from impostor_services.local.up import ModelFile

pytestmark = pytest.mark.usefixtures("quick")

# The map, the zone, and how many files the quick test takes.
SETS = {
    "sf-cabs": ("37.705,-122.515,37.813,-122.379", "America/Los_Angeles", 40),
    "shanghai-taxis": ("31.06,121.26,31.375,121.70", "Asia/Shanghai", 100),
}


def parts(path, name, served_s):
    box, zone, _ = SETS[name]
    parameters = Parameters(Grid(Box.parse(box)), zone)
    fixes = read_traces(path, ReadOptions(zone)).all()
    early = fixes.time < fixes.time.max() - served_s
    model = build_model(Traces.of(fixes.take(early)), parameters)
    later = fixes.take(~early)
    return ModelFile(dumps(model), parameters), later.take(np.argsort(later.time, kind="stable"))


async def replayed(proxy, model, fixes):
    script = Script(every_s=300, stand_in=True, chart=model.parameters.grid)
    totals = await Replay(proxy.context, script).run([fixes])
    assert totals.results >= 0.95 * totals.on_map > 0
    assert (totals.wrong, totals.unanswered) == (0, 0)
    assert not proxy.dead_letters
    return totals


@pytest.mark.parametrize("name", SETS)
async def test_a_slice(real_data, redis_url, tmp_path, name):
    with tarfile.open(real_data / f"{name}.tar.xz", "r|xz") as archive:
        for member in islice((member for member in archive if member.isfile()), SETS[name][2]):
            (tmp_path / member.name.rpartition("/")[2]).write_bytes(
                archive.extractfile(member).read()
            )
    model, later = parts(tmp_path, name, 4 * 3600)
    middle = len(later) // 2
    async with running(redis_url, model, generator="persistent") as proxy:
        await replayed(proxy, model, later.take(slice(middle)))
        await proxy.rebuilt()
        await proxy.until(lambda: proxy.metric("model_swaps_total") == 2)
        await replayed(proxy, model, later.take(slice(middle, None)))


@pytest.mark.soak
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(("name", "hours"), [("sf-cabs", 24), ("shanghai-taxis", 2)])
async def test_the_whole_set(real_data, redis_url, monkeypatch, name, hours):
    monkeypatch.setattr(builder, "_REST_S", 10)
    model, later = parts(real_data / f"{name}.tar.xz", name, hours * 3600)
    async with running(redis_url, model, generator="persistent") as proxy:
        totals = await replayed(proxy, model, later)
        swaps = proxy.metric("model_swaps_total") - 1
    print(f"\n{name}, {swaps:.0f} swaps", *totals.lines(checked=True), sep="\n")
    assert swaps
