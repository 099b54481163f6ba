"""Played queries as JSON Lines: the output of `impostor blend`."""

import json
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np

from impostor.grid import Chart
from impostor.synthesis.playback import Played

_LINES_AT_ONCE = 10_000


def write_transcript(
    stream: BinaryIO, chart: Chart, parts: Sequence[tuple[Sequence[str], Played]]
) -> None:
    """One line a query, sorted by time and then vehicle. Each part comes with its own names."""
    if not parts:
        return
    names = sorted(name for own, _ in parts for name in own)
    number = {name: at for at, name in enumerate(names)}
    vehicle = np.concatenate(
        [np.array([number[name] for name in own], np.intp)[played.vehicle] for own, played in parts]
    )
    time, lat, lon, real, cells = (
        np.concatenate([getattr(played, column) for _, played in parts])
        for column in ("time", "lat", "lon", "real", "cells")
    )
    # Each name and each centre is turned into JSON once, however many lines it is in.
    quoted = [json.dumps(name) for name in names]
    used = np.unique(cells)
    centres = zip(*(column.tolist() for column in chart.centres(used)), strict=True)
    places = np.array([f'{{"lat":{north},"lon":{east}}}' for north, east in centres], object)

    order = np.lexsort((vehicle, time))
    for at in range(0, len(order), _LINES_AT_ONCE):
        rows = order[at : at + _LINES_AT_ONCE]
        batches = places[used.searchsorted(cells[rows])]
        columns = vehicle[rows], time[rows], lat[rows], lon[rows], real[rows], batches
        lines = (
            f'{{"vehicle":{quoted[who]},"time":{when},"lat":{north},"lon":{east},"real":{index},'
            f'"locations":[{",".join(batch)}]}}\n'
            for who, when, north, east, index, batch in zip(
                *(column.tolist() for column in columns), strict=True
            )
        )
        stream.write("".join(lines).encode())
