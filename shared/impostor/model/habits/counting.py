"""Counts of how the population gets from one query to the next, for the persistent generator.

Tracks are replayed as queries at several cadences, so the counts describe just what an LBS would
see of real vehicles. Each tally's key is a flat index into its shape in `shapes`.
"""

from typing import Annotated, NamedTuple

import numpy as np

from impostor.arrays import Ints, Records, records
from impostor.kernels import kernel, lean
from impostor.localtime import day_intervals
from impostor.model.habits import aspects, motion
from impostor.model.habits.aspects import CONTEXTS, MOVE_ASPECTS, STAY_ASPECTS, WAYS
from impostor.model.habits.geometry import Position, offset, positions_on
from impostor.model.habits.lines import count_lines
from impostor.model.habits.motion import BRISK, HOURS, LAGS, MINUTES, QUARTER, SILENCE, Track
from impostor.model.parameters import Parameters
from impostor.model.tally import MARKS, Tally, vehicle_bits
from impostor.traces.fixes import Tracks

HOURS_A_DAY = 24
SEQUEL_KINDS = 2  # a move is counted given the cell before, and given the track's terminus

# After this many steps from one cell, a vehicle's further steps from it are counted ever more
# thinly. One person's commute then says little about the population, and weighs little in a model.
_FAIR_STEPS = 30
# Presence and silences are scarce and say little of a route, so they get this many fair shares.
_SCARCE_SHARES = 8
_BRISK_GAP_S = 200  # a brisk vehicle that misses a query or two is still brisk
_GOLDEN = 0.6180339887  # its multiples' fractions lie evenly, whatever a step's outcome


class _Replay(NamedTuple):
    cadence: int  # a lag
    every_s: int  # 0 for a query in each new cell
    offset_s: int  # one with an offset shows other steps of the same drive: only its moves count


_REPLAYS = [
    _Replay(cadence, every_s, offset_s)
    for cadence, every_s, offsets_s in (
        (BRISK, 0, [1]),  # any offset but 0, so that only its moves count
        (BRISK, 60, [0, 30]),
        (MINUTES, 300, range(0, 300, 60)),
        (QUARTER, 600, [0, 300]),
        (HOURS, 3600, [0, 1800]),
    )
    for offset_s in offsets_s
]


def shapes(parameters: Parameters) -> dict[str, tuple[int, ...]]:
    grid, cells = parameters.grid, parameters.grid.size
    return {
        "habit_presence": (HOURS_A_DAY, cells),
        "habit_start": (cells,),
        "habit_stay": (LAGS, STAY_ASPECTS, CONTEXTS),  # `total` counts the stays
        "habit_stay_cell": (LAGS, aspects.GAITS, cells),  # likewise
        "habit_move": (LAGS, MOVE_ASPECTS, CONTEXTS, aspects.OUTCOMES),
        "habit_reach": (LAGS, grid.rows, grid.cols),
        "habit_leave": (LAGS, cells),
        "habit_land": (LAGS, cells),
        "habit_pass": (cells, WAYS, WAYS),  # brisk moves, by the way in and the way out
        "habit_turn": (cells, WAYS, WAYS),  # likewise, for moves of some minutes
        "habit_step": (LAGS, cells, cells),
        # By the cell left, the kind and the cell before: all such moves, and by the cell reached.
        "habit_prequel": (MINUTES + 1, cells, SEQUEL_KINDS, cells),
        "habit_sequel": (MINUTES + 1, cells, SEQUEL_KINDS, cells, cells),
        "habit_line": (cells, cells),  # the lower cell first; see `lines`
    }


class _Sum:
    seen: int
    stays: int
    vehicles: Annotated[int, np.uint64]  # their bits


class _Sums(NamedTuple):
    """The tallies that are small enough to be dense: those by one cell at most."""

    habit_presence: Records[_Sum]
    habit_start: Records[_Sum]
    habit_stay: Records[_Sum]
    habit_stay_cell: Records[_Sum]
    habit_move: Records[_Sum]
    habit_reach: Records[_Sum]
    habit_leave: Records[_Sum]
    habit_land: Records[_Sum]
    habit_pass: Records[_Sum]
    habit_turn: Records[_Sum]


class _Fixes(NamedTuple):
    vehicle: Ints
    time: Ints
    cell: Ints
    hour: Ints
    since: Ints  # [vehicle]
    bit: Ints  # [vehicle]
    mark: Ints  # [vehicle], that bit's place


class _Asker(Track):
    """The vehicle being replayed."""

    vehicle: int
    asked: int  # the time of its last query
    heard: int  # of its last fix
    due: int  # of its next query
    seldom: float


class _Cell(Position):
    vehicle: int  # the latest to step from it
    steps: int  # that one's


class _Move:
    """Its keys, for `Tally.of_marked`. Those of its sequels are negative if it has none."""

    step: int
    sequels: Annotated[Ints, (np.int64, SEQUEL_KINDS)]


class _Room(NamedTuple):
    cells: Records[_Cell]
    only_asker: Records[_Asker]
    moves: Records[_Move]  # as many as there are fixes


class _Step(NamedTuple):
    """From the track's cell."""

    cell: int
    lag: int
    hour: int
    bit: int
    stayed: bool


def count_habits(
    tracks: Tracks, parameters: Parameters, since: Ints | None = None
) -> dict[str, Tally]:
    """Count the steps that end after `since`, which has one time a vehicle."""
    grid, shape_of = parameters.grid, shapes(parameters)
    sums = _Sums(*(records(_Sum, shape_of[name]) for name in _Sums._fields))
    # Alike in type and flags, so that the kernel is compiled once.
    fixes = _Fixes(
        vehicle=np.require(tracks.vehicle, np.int32, ["C", "W"]),
        time=np.require(tracks.time, np.int64, ["C", "W"]),
        cell=np.require(tracks.cell, np.int32, ["C", "W"]),
        hour=day_intervals(tracks.time, parameters.timezone, HOURS_A_DAY),
        since=np.full(len(tracks.names), -(2**62)) if since is None else since.astype(np.int64),
        bit=(bits := vehicle_bits(tracks.names)),
        mark=np.bitwise_count(bits - np.uint64(1)),
    )
    steps, sequels, moves = [], [], records(_Move, len(tracks))
    for replay in _REPLAYS:
        asker = records(_Asker, 1, vehicle=-1)
        room = _Room(positions_on(grid, _Cell), asker, moves)
        found = moves[: _replay(fixes, replay, sums, room)]
        steps.append(found["step"].copy())
        if replay.cadence <= MINUTES:
            sequels.append(found["sequels"][found["sequels"] >= 0])
    tallies = {"habit_step": Tally.of_marked(steps), "habit_sequel": Tally.of_marked(sequels)}
    tallies["habit_prequel"] = tallies["habit_sequel"].pooled(grid.size)
    for name, dense in zip(_Sums._fields, sums, strict=True):
        key = np.flatnonzero(dense["seen"])
        seen, stays, vehicles = (dense[part].flat[key] for part in ("seen", "stays", "vehicles"))
        tallies[name] = Tally(key, seen, stays if "stay" in name else None, vehicles)
    lines = count_lines(fixes.vehicle, fixes.time, fixes.cell, fixes.since, bits, grid.size)
    return tallies | {"habit_line": lines}


@kernel(nogil=True)
def _replay(fixes: _Fixes, replay: _Replay, sums: _Sums, room: _Room) -> int:
    """Add to `sums` the steps of vehicles that ask at one cadence. Returns how many moves it found.

    The main replay, every five minutes with no offset, also yields the starts and the silences.
    """
    asker, cadence, found = room.only_asker[0], replay.cadence, 0
    main = cadence == MINUTES and replay.offset_s == 0
    for row in range(len(fixes.time)):
        vehicle, now, cell = fixes.vehicle[row], fixes.time[row], fixes.cell[row]
        first = vehicle != asker.vehicle
        gap_s = now - (asker.heard if replay.every_s == 0 else asker.asked)
        if cell < 0 or not _asks(asker, replay, vehicle, now, cell):
            continue
        fresh, lag = now > fixes.since[vehicle], motion.lag_of(gap_s, asker.seldom)
        if cadence == BRISK and gap_s < _BRISK_GAP_S:
            lag = BRISK
        step = _Step(cell, lag, fixes.hour[row], fixes.bit[vehicle], cell == asker.cell)
        if first:
            asker.seldom = 1.0 if cadence > MINUTES else 0.0
            motion.begin(asker, cell)
            if main and fresh:
                _add(sums.habit_start[cell], step)
            continue
        asker.seldom = motion.seldom_after(asker.seldom, gap_s)
        if lag == BRISK and step.stayed:
            continue
        shares, silent = _use(room.cells[asker.cell], vehicle), main and lag >= SILENCE
        if fresh and (lag == cadence or silent):
            fair = shares < (_SCARCE_SHARES if silent else 1)
            if replay.offset_s == 0:
                _count_aspects(sums, room, asker, step)
                if lag != BRISK and shares < _SCARCE_SHARES:
                    _add(sums.habit_presence[step.hour, cell], step)
                if fair:
                    _add(sums.habit_stay_cell[lag, aspects.gait_of(asker), asker.cell], step)
            if fair and not step.stayed:
                _count_road(sums, room.cells, asker, step)
                _note_move(room.moves[found], asker, step, len(room.cells), fixes.mark[vehicle])
                found += 1
        if replay.offset_s == 0:
            motion.advance(asker, cell, lag, room.cells)
        else:
            motion.drive_to(asker, cell, lag, room.cells)
    return found


@lean
def _asks(asker: _Asker, replay: _Replay, vehicle: int, now: int, cell: int) -> bool:
    """Hear a fix, and tell whether it is a query."""
    asker.heard, every_s = now, max(replay.every_s, 1)
    waits = now < asker.due if replay.every_s else cell == asker.cell
    if vehicle == asker.vehicle and waits:
        return False
    asker.vehicle, asker.asked = vehicle, now
    asker.due = now + every_s - (now + replay.offset_s) % every_s
    return True


@lean
def _use(use: _Cell, vehicle: int) -> float:
    """Count a step from the cell. Returns how many fair shares it takes for the step to be kept."""
    use.steps = use.steps + 1 if use.vehicle == vehicle else 1
    use.vehicle = vehicle
    lot = use.steps * _GOLDEN - int(use.steps * _GOLDEN)
    return lot * use.steps / _FAIR_STEPS


@lean
def _count_aspects(sums: _Sums, room: _Room, track: Track, step: _Step) -> None:
    contexts = aspects.stay_contexts(track, step.hour)
    for aspect in range(STAY_ASPECTS):
        _add(sums.habit_stay[step.lag, aspect, contexts[aspect]], step)
    if step.stayed:
        return
    bearings = aspects.bearings_of(track, room.cells)
    rows, cols = offset(room.cells, track.cell, step.cell)
    known = aspects.familiarity(motion.weight_of(track, step.cell), track.mass)
    given = aspects.move_contexts(track, step.hour, bearings)
    outcomes = aspects.move_outcomes(bearings, step.cell, rows, cols, known)
    for aspect in range(MOVE_ASPECTS):
        _add(sums.habit_move[step.lag, aspect, given[aspect], outcomes[aspect]], step)


@lean
def _count_road(sums: _Sums, positions: Records[Position], track: Track, step: _Step) -> None:
    rows, cols = offset(positions, track.cell, step.cell)
    _add(sums.habit_reach[step.lag, abs(rows), abs(cols)], step)
    _add(sums.habit_leave[step.lag, track.cell], step)
    _add(sums.habit_land[step.lag, step.cell], step)
    if step.lag <= QUARTER:
        way_in, way_out = aspects.way_in(track, positions), aspects.way_of(rows, cols)
        ways = sums.habit_pass if step.lag == BRISK else sums.habit_turn
        _add(ways[track.cell, way_in, way_out], step)


@lean
def _note_move(move: _Move, track: Track, step: _Step, cells: int, mark: int) -> None:
    source = step.lag * cells + track.cell
    move.step = (source * cells + step.cell) * MARKS + mark
    for kind, before in enumerate((track.origin, track.terminus)):
        key = ((source * SEQUEL_KINDS + kind) * cells + before) * cells + step.cell
        move.sequels[kind] = key * MARKS + mark if step.lag <= MINUTES else -1


@lean
def _add(total: _Sum, step: _Step) -> None:
    total.seen += 1
    total.stays += 1 if step.stayed else 0
    total.vehicles |= step.bit
