"""How `format2.bin` and `regions1.json` were made. Do not run it again: they are the samples."""

import json
from pathlib import Path

from tests.support.places import EAST, WEST, city, lorries, together

from impostor import Parameters, build_model, save
from impostor.synthesis.blender import VehicleState
from impostor.synthesis.registry import blender_for
from impostor.territory.regions import given_map
from impostor.traces.recording import Traces

fixes = together(city("w", *WEST, 6, 2), city("e", *EAST, 5, 2), lorries(vehicles=4))
grid, area = given_map((), 1000)
model = build_model(Traces.of(fixes), Parameters(grid, area=area))
save(model, Path(__file__).with_name("format2.bin"))

blender, state, asked = blender_for(model), VehicleState(), []
for step, point in enumerate([WEST] * 40 + [(40.0, -97.6), EAST]):
    time = 1_800_000_000 + 300 * step
    batch = blender.blend(b"k" * 32, state, time, blender.chart.cell(*point), 3)
    asked.append([time, point, batch.cells])
records = {start: state.records[start].hex() for start, _, _ in asked[-3:]}
sample = {"head": state.head.hex(), "records": records, "asked": asked[-3:]}
Path(__file__).with_name("regions1.json").write_text(json.dumps(sample) + "\n")
