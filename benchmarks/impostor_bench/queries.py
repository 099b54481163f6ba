"""Queries made from traces, and the processor time that a generator takes over them."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from impostor.errors import InputError
from impostor.grid import Grid
from impostor.limits import WINDOW_S
from impostor.randomness import Keyring
from impostor.synthesis import blender as blending
from impostor.synthesis.blender import Blender, VehicleState
from impostor.synthesis.playback import query_rows
from impostor.traces.fixes import Fixes, Trajectory
from impostor_bench.workload import some_vehicles

EVERY_S = 300
_POLL = 500  # queries at once; a busy worker gets as many


class Query(NamedTuple):
    key: bytes
    time: int
    cell: int
    window: Trajectory


def vehicles_asking(fixes: Fixes, grid: Grid, at_least: int) -> Fixes:
    """Whole vehicles that make `at_least` queries between them, if there are so many."""
    return some_vehicles(fixes, fixes.vehicle[query_rows(fixes.on(grid), EVERY_S)], at_least)


def queries_of(fixes: Fixes, grid: Grid, start: int = 0, stop: int = 2**62) -> list[Query]:
    """The queries of `impostor blend` between two times, in time order."""
    tracks, keyring = fixes.on(grid), Keyring.from_seed(1)
    keys = [keyring.vehicle_key(name) for name in fixes.names]
    rows = query_rows(tracks, EVERY_S)
    rows = rows[(tracks.time[rows] >= start) & (tracks.time[rows] < stop)]
    queries = []
    for row in rows[tracks.time[rows].argsort(kind="stable")].tolist():
        vehicle, at = tracks.vehicle[row], int(tracks.time[row])
        first = tracks.bounds[vehicle]
        first += tracks.time[first:row].searchsorted(at - WINDOW_S)
        window = tracks.trajectory(first, row + 1)
        queries.append(Query(keys[vehicle], at, int(tracks.cell[row]), window))
    return queries


class Fleet:
    """Vehicles that keep their state from one query to the next, as they do in the proxy."""

    def __init__(self, blender: Blender, impostors: int) -> None:
        self._blender, self._impostors = blender, impostors
        self._states: defaultdict[bytes, VehicleState] = defaultdict(VehicleState)

    def ask(self, queries: Sequence[Query]) -> float:
        """Blend them all, and return the mean processor time of one in microseconds."""
        if not queries:
            raise InputError("the traces give too few queries on the map")
        blend_all, states, impostors = self._blender.blend_all, self._states, self._impostors
        needs_window, rounds = self._blender.generator.needs_trajectory, [*_rounds(queries)]
        start = time.thread_time()
        for own in rounds:
            asked = [
                blending.Query(
                    key, states[key], at, cell, impostors, window if needs_window else None
                )
                for key, at, cell, window in own
            ]
            for batch in blend_all(asked):
                if isinstance(batch, Exception):
                    raise batch
        return (time.thread_time() - start) / len(queries) * 1e6


def _rounds(queries: Sequence[Query]) -> Iterator[list[Query]]:
    """Poll by poll: each vehicle's first query in it, then each one's second, and so on."""
    for at in range(0, len(queries), _POLL):
        turns, rounds = Counter[bytes](), defaultdict(list)
        for query in queries[at : at + _POLL]:
            rounds[turns[query.key]].append(query)
            turns[query.key] += 1
        yield from rounds.values()
