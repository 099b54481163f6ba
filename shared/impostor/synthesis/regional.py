"""A generator for a map of several regions: the vehicle's region makes its impostors.

Impostors never leave a region. A vehicle has a set of them in each city and wherever it
has rested, and a set waits there, as it was left, until the vehicle is back.
"""

import struct
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import numpy as np
from msgspec import Struct

from impostor.arrays import Ints
from impostor.errors import ImpostorError, Reason, Refusal
from impostor.grid import OFF_MAP
from impostor.localtime import DAY_S
from impostor.synthesis.generator import Ask, Faked, FakeRecord, Generator
from impostor.territory.patch import Patch
from impostor.territory.regions import Territory

_FORMAT = b"\x01"
_STAY = struct.Struct("<qqIBI")  # the fields of a `_Stay`, with sizes for the last two
# Kept are the latest regions, since a vehicle may drive along a border, and then the worthiest.
_LATEST_KEPT, _WORTHIEST_KEPT = 2, 6
# A city is worth keeping from the first visit. A stretch of road is not, until it is rested on.
_CITY_WORTH_S, _REST_S = DAY_S, 3600
_FADING_S = 60 * DAY_S  # past this in one region all are halved, so that a new home can win


class _Stay(Struct, gc=False):
    """What a vehicle left in one region."""

    cell: int  # that it last asked from
    time: int  # when
    worth_s: int  # grows by the time that it stands still or is silent there
    grid: bytes  # the `edition` of the grid by whose numbers the state goes
    state: bytes


class RegionalGenerator(Generator):
    def __init__(
        self, territory: Territory, make: Callable[[int], Generator], visited: Sequence[int]
    ) -> None:
        """`make` gives a region's generator, when that is first needed. `visited` counts cells."""
        self._territory, self._visited = territory, visited
        self._generator = cache(make)
        self._numbers = cache(lambda region: territory.numbers[region].data)
        self._editions = [
            grid.edition if isinstance(grid, Patch) else b"" for grid in territory.grids
        ]
        self._cells_in = lru_cache(maxsize=64)(self._find_cells_in)
        self._used: set[Generator] = set()
        first = self._generator(0)
        self.name, self.needs_trajectory = first.name, first.needs_trajectory

    @property
    def widened(self) -> int:
        return sum(getattr(generator, "widened", 0) for generator in self._used)

    def last_cell(self, state: bytes) -> int:
        return _STAY.unpack_from(state, len(_FORMAT))[0] if state else OFF_MAP

    def all_fakes(self, asks: Sequence[Ask]) -> list[Faked | Exception]:
        outcomes: dict[int, Faked | Exception] = {}
        by_region = defaultdict(list)
        for at, ask in enumerate(asks):
            try:
                region, own, stays = self._localised(ask)
                by_region[region].append((at, own, stays))
            except Exception as error:
                outcomes[at] = error
        for region, waiting in by_region.items():
            generator, numbers = self._generator(region), self._numbers(region)
            self._used.add(generator)
            made = generator.all_fakes([own for _, own, _ in waiting])
            for (at, own, stays), faked in zip(waiting, made, strict=True):
                if not isinstance(faked, Exception):
                    fakes, stays[0].state = faked
                    new = [numbers[cell] for cell in fakes[len(own.given) :]]
                    faked = [*asks[at].given, *new], _packed(stays)
                outcomes[at] = faked
        return [outcomes[at] for at in range(len(asks))]

    def _localised(self, ask: Ask) -> tuple[int, Ask, list[_Stay]]:
        """The region, the ask by its own numbers, and the vehicle's stays with that one first."""
        territory, stays = self._territory, _unpacked(ask.state)
        region, cell = territory.find(ask.cell)
        if region == OFF_MAP:
            raise Refusal(Reason.OFF_MAP)
        if ask.impostors >= self._visited[region]:
            raise Refusal(Reason.TOO_FEW_CELLS)
        if stays and (gap_s := ask.time - stays[0].time) > 0:
            rested = gap_s >= _REST_S or ask.cell == stays[0].cell
            stays[0].worth_s += min(gap_s, _FADING_S) * rested
        here = self._taken_up(stays, region, cell)
        here.cell, here.time = ask.cell, ask.time
        given, nearest, window = self._own(region, ask.given), ask.nearest, ask.trajectory
        if nearest:
            real, fakes = self._own(region, [nearest.cell]), self._own(region, nearest.fakes)
            nearest = FakeRecord(nearest.start, real[0], fakes) if real else None
        if window:
            window = window._replace(cell=territory.own_cells(region, window.cell))
        wanted = ask.impostors - len(ask.given) + len(given)
        own = Ask(ask.key, ask.time, cell, wanted, here.state, given, nearest, window)
        return region, own, [here, *stays]

    def _taken_up(self, stays: list[_Stay], region: int, cell: int) -> _Stay:
        """Take the vehicle's stay in a region out of `stays`, by today's numbers; or begin one."""
        territory, edition = self._territory, self._editions[region]
        grid = territory.grids[region]
        for at, stay in enumerate(stays):
            if stay.grid == edition and territory.find(stay.cell)[0] == region:
                return stays.pop(at)
        if isinstance(grid, Patch):
            # The region has been redrawn, and may even have lost the vehicle's last cell.
            for at, stay in enumerate(stays):
                if territory.find(stay.cell)[0] in (region, OFF_MAP):
                    earlier, numbers = self._cells_in(region, stay.grid)
                    if (numbers != OFF_MAP).any():
                        numbers = np.where(
                            (earlier == stay.cell) & (numbers == OFF_MAP), cell, numbers
                        )
                        stay.state = self._generator(region).renumbered(stay.state, numbers)
                        stay.grid = edition
                        return stays.pop(at)
        coarse = isinstance(grid, Patch) and grid.outline.coarse
        return _Stay(OFF_MAP, 0, 0 if coarse else _CITY_WORTH_S, edition, b"")

    def _own(self, region: int, cells: Sequence[int]) -> Sequence[int]:
        """A record may be older than the region's outline, so some of its cells may lie outside."""
        return cells and [own for at, own in map(self._territory.find, cells) if at == region]

    def _find_cells_in(self, region: int, edition: bytes) -> tuple[Ints, Ints]:
        """For each cell of an earlier grid: the chart's number, and the region's own or OFF_MAP."""
        patch = self._territory.grids[region]
        assert isinstance(patch, Patch)
        earlier = patch.cells_of_edition(edition)
        alike = (earlier >= patch.lattice.first_block) == patch.outline.coarse
        return earlier, np.where(alike, patch.from_lattice(earlier), OFF_MAP)


def _unpacked(state: bytes) -> list[_Stay]:
    if state and not state.startswith(_FORMAT):
        raise ImpostorError(f"the regions' state has format {state[0]}, from a later release")
    stays, at = [], len(_FORMAT)
    while at < len(state):
        cell, time, worth_s, grid_bytes, state_bytes = _STAY.unpack_from(state, at)
        first = at + _STAY.size + grid_bytes
        at = first + state_bytes
        stays.append(_Stay(cell, time, worth_s, state[first - grid_bytes : first], state[first:at]))
    return stays


def _packed(stays: list[_Stay]) -> bytes:
    if len(stays) > _LATEST_KEPT:
        # Of equals the earliest is kept, as it is the likeliest to be home.
        others = [stay for stay in stays[: _LATEST_KEPT - 1 : -1] if stay.worth_s]
        others.sort(key=lambda stay: -stay.worth_s)
        stays = stays[:_LATEST_KEPT] + others[:_WORTHIEST_KEPT][::-1]
    parts, fading = [_FORMAT], stays[0].worth_s >= _FADING_S
    for stay in stays:
        fields = stay.cell, stay.time, stay.worth_s >> fading, len(stay.grid), len(stay.state)
        parts += _STAY.pack(*fields), stay.grid, stay.state
    return b"".join(parts)
