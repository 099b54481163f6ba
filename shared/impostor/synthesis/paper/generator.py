"""Algorithm 3, from a query to its fake records.

In a stream no station lies after the query, so the query is the end station, and the next query
finds it there as a special one. Given a trajectory that runs past the query, the same code is the
paper's two-sided form.
"""

import struct
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from impostor.arrays import Ints
from impostor.grid import OFF_MAP
from impostor.limits import WINDOW_S
from impostor.model.model import Model
from impostor.synthesis.generator import Ask, Generator
from impostor.synthesis.paper.filling import Leg, fill_section
from impostor.synthesis.paper.itinerary import TIME, Station, itinerary, ordinary_stations
from impostor.synthesis.paper.matching import Matcher
from impostor.traces.fixes import Trajectory

# Queries in order need only the latest special station on each side. A late query is also given
# the fake record nearest to it.
KEPT_STATIONS = 4

_STATE_FORMAT = b"\x01"
_STATION = struct.Struct("<qHH")  # time, cell, and how many fakes follow, 16 bits each


class Plan(NamedTuple):
    """Real stations from start to end, and for each of them the cell of each impostor."""

    target: Station
    stations: list[Station]
    fakes: list[list[int]]

    def new_special(self) -> list[Station]:
        """The stations that have gained fake records."""
        pairs = zip(self.stations, self.fakes, strict=True)
        return [
            Station(time, cell, [*old, *(fake for fake in new if fake not in old)] if old else new)
            for (time, cell, old), new in pairs
            if len(new) > len(old)
        ]


class PaperGenerator(Generator):
    name = "paper"
    needs_trajectory = True

    def __init__(self, model: Model) -> None:
        self._model = model
        self._matcher = Matcher(model)
        # Derive the tables and load the kernels now, so that no query waits for them.
        model.similar(0, model.grid.size // 2 + 1)
        model.mobility.dwell_limit_s  # noqa: B018
        fill_section(model, b"", 0, 1, 0, min(1, model.grid.size - 1))

    @property
    def widened(self) -> int:
        """How many times a station's class was too small, so that similar cells joined it."""
        return self._matcher.widened

    def last_cell(self, state: bytes) -> int:
        return OFF_MAP  # only stations are kept

    def renumbered(self, state: bytes, numbers: Ints) -> bytes:
        special = [
            Station(time, int(numbers[cell]), [*filter(OFF_MAP.__ne__, numbers[[*fakes]].tolist())])
            for time, cell, fakes in unpack_special(state)
            if numbers[cell] != OFF_MAP
        ]
        return pack_special(special) if special else b""

    def fakes(self, ask: Ask) -> tuple[list[int], bytes]:
        # A station that a wrong clock dated far ahead would crowd the others out of the state.
        special = [one for one in unpack_special(ask.state) if one.time <= ask.time + WINDOW_S]
        if near := ask.nearest:
            stop = near.start + self._model.parameters.interval_s
            if not any(near.start <= station.time < stop for station in special):
                special = merge_special(special, [Station(*near)])
        plan = self.plan(
            ask.key, Station(ask.time, ask.cell), ask.impostors, special, ask.trajectory
        )
        fakes, gained = self.fake_records(ask.key, plan), plan.new_special()
        if ask.given:
            fakes = list(dict.fromkeys([*ask.given, *fakes]))[: ask.impostors]
            if plan.stations[-1][:2] == plan.target[:2]:
                gained.append(Station(ask.time, ask.cell, fakes))
        return fakes, pack_special(merge_special(special, gained))

    def plan(
        self,
        key: bytes,
        target: Station,
        impostors: int,
        special: Sequence[Station],
        trajectory: Trajectory | None,
    ) -> Plan:
        """Choose the real stations to copy, and their fake ones."""
        ordinary = ordinary_stations(self._model, trajectory, target.time, special)
        stations = itinerary(target, special, ordinary)
        return Plan(target, stations, self._matcher.fake_stations(key, stations, impostors))

    def traces(self, key: bytes, plan: Plan) -> list[Leg]:
        """Each impostor's whole trace."""
        time = np.array([plan.stations[0].time])
        parts = [[Leg(time, np.array([cell]))] for cell in plan.fakes[0]]
        for at in range(len(plan.stations) - 1):
            for own, leg in zip(parts, self._legs(key, plan, at), strict=True):
                own.append(Leg(leg.time[1:], leg.cell[1:]))
        return [Leg(*map(np.concatenate, zip(*own, strict=True))) for own in parts]

    def fake_records(self, key: bytes, plan: Plan) -> list[int]:
        """Where each impostor is at the target's time.

        Only the section that holds the target is filled in, and none if the target is a station,
        as no other route can change the answer. Routes may cross, which the paper leaves open: an
        impostor in a taken cell gives its free record nearest in time.
        """
        target = plan.target
        for station, fakes in zip(plan.stations, plan.fakes, strict=True):
            if station[:2] == target[:2]:
                return fakes
        at = next(
            at for at, (_, end) in enumerate(pairwise(plan.stations)) if end.time > target.time
        )
        impostors, taken = len(plan.fakes[0]), [target.cell]
        for leg in self._legs(key, plan, at):
            leaves = np.append(leg.time[1:], leg.time[-1] + 1)
            away_s = np.maximum(leg.time - target.time, target.time + 1 - leaves)
            cells = leg.cell[np.argsort(away_s, kind="stable")].tolist()
            if all(cell in taken for cell in cells):
                cells = self._matcher.drawn(key, target, impostors).tolist()
            taken.append(next(cell for cell in cells if cell not in taken))
        return taken[1:]

    def _legs(self, key: bytes, plan: Plan, at: int) -> list[Leg]:
        start_s, end_s = plan.stations[at].time, plan.stations[at + 1].time
        pairs = zip(plan.fakes[at], plan.fakes[at + 1], strict=True)
        return [fill_section(self._model, key, start_s, end_s, *pair) for pair in pairs]


def merge_special(special: Sequence[Station], gained: Sequence[Station]) -> list[Station]:
    """In time order, with `gained` in the place of what was stored for the same station."""
    merged = {station[:2]: station for station in (*special, *gained)}
    return sorted(merged.values(), key=TIME)


def pack_special(special: list[Station]) -> bytes:
    oldest, state = special[-1].time - WINDOW_S, _STATE_FORMAT
    for time, cell, fakes in special[-KEPT_STATIONS:]:
        if time >= oldest:
            state += _STATION.pack(time, cell, len(fakes)) + _cells(len(fakes)).pack(*fakes)
    return state


def unpack_special(state: bytes) -> list[Station]:
    # State in a later release's format is dropped: the impostors start afresh.
    special, at = [], 1 if state.startswith(_STATE_FORMAT) else len(state)
    while at < len(state):
        time, cell, count = _STATION.unpack_from(state, at)
        special.append(Station(time, cell, _cells(count).unpack_from(state, at + _STATION.size)))
        at += _STATION.size + 2 * count
    return special


@cache
def _cells(count: int) -> struct.Struct:
    return struct.Struct(f"<{count}H")
