"""A generator for a map of several regions: the vehicle's region makes its impostors.

Impostors never leave a region. A vehicle has a set of them in each region that it has lately or
often been in, and a set waits there, as it was left, until the vehicle is back.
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
from impostor.synthesis.generator import Ask, Faked, FakeRecord, Generator
from impostor.territory.patch import Patch, Window
from impostor.territory.regions import Territory

_FORMAT = b"\x01"
_STAY = struct.Struct("<qHBI")  # the cell, the queries, and the sizes of the grid and the state
# Kept are the latest regions, since a vehicle may drive along a border, and then the most used.
_LATEST_KEPT, _MOST_USED_KEPT = 2, 3
_FADING_QUERIES = 4096  # past this in one region all are halved, so that a new home can win


class _Stay(Struct, gc=False):
    """What a vehicle left in one region."""

    cell: int  # that it last asked from
    queries: int
    grid: bytes  # the identity of the grid by whose numbers the state goes
    state: bytes


class RegionalGenerator(Generator):
    def __init__(self, territory: Territory, make: Callable[[int], Generator]) -> None:
        """`make` gives a region's generator. It is called when that is first needed."""
        self._territory = territory
        self._generator = cache(make)
        self._numbers = cache(lambda region: territory.numbers[region].tolist())
        self._renumbering = lru_cache(maxsize=64)(self._find_renumbering)
        self._used: set[Generator] = set()
        first = self._generator(0)
        self.name, self.needs_trajectory = first.name, first.needs_trajectory

    @property
    def widened(self) -> int:
        return sum(getattr(generator, "widened", 0) for generator in self._used)

    def last_cell(self, state: bytes) -> int:
        return _STAY.unpack_from(state, len(_FORMAT))[0] if state else OFF_MAP

    def fakes(self, ask: Ask) -> Faked:
        [faked] = self.all_fakes([ask])
        if isinstance(faked, Exception):
            raise faked
        return faked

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
        here = _Stay(ask.cell, 1, territory.grids[region].identity, b"")
        for at, stay in enumerate(stays):
            if territory.find(stay.cell)[0] == region:
                here.queries, here.state = stay.queries + 1, stay.state
                if stay.grid != here.grid:
                    numbers = self._renumbering(region, stay.grid)
                    here.state = self._generator(region).renumbered(stay.state, numbers)
                del stays[at]
                break
        given, nearest, window = self._own(region, ask.given), ask.nearest, ask.trajectory
        if nearest:
            real, fakes = self._own(region, [nearest.cell]), self._own(region, nearest.fakes)
            nearest = FakeRecord(nearest.start, real[0], fakes) if real else None
        if window:
            window = window._replace(cell=territory.own_cells(region, window.cell))
        wanted = ask.impostors - len(ask.given) + len(given)
        own = Ask(ask.key, ask.time, cell, wanted, here.state, given, nearest, window)
        return region, own, [here, *stays]

    def _own(self, region: int, cells: Sequence[int]) -> Sequence[int]:
        """A record may be older than the region's outline, so some of its cells may lie outside."""
        return cells and [own for at, own in map(self._territory.find, cells) if at == region]

    def _find_renumbering(self, region: int, earlier: bytes) -> Ints:
        patch = self._territory.grids[region]
        assert isinstance(patch, Patch)  # a box never changes
        return np.asarray(patch.from_lattice(Window.unpack(earlier).cells(patch.lattice)))


def _unpacked(state: bytes) -> list[_Stay]:
    if state and not state.startswith(_FORMAT):
        raise ImpostorError(f"the regions' state has format {state[0]}, from a later release")
    stays, at = [], len(_FORMAT)
    while at < len(state):
        cell, queries, grid_bytes, state_bytes = _STAY.unpack_from(state, at)
        first = at + _STAY.size + grid_bytes
        at = first + state_bytes
        stays.append(_Stay(cell, queries, state[first - grid_bytes : first], state[first:at]))
    return stays


def _packed(stays: list[_Stay]) -> bytes:
    if len(stays) > _LATEST_KEPT + _MOST_USED_KEPT:
        # Of equals the most recent goes, as the oldest is likelier to be home.
        stays.remove(min(stays[_LATEST_KEPT:], key=lambda stay: stay.queries))
    parts, fading = [_FORMAT], stays[0].queries >= _FADING_QUERIES
    for stay in stays:
        sizes = len(stay.grid), len(stay.state)
        parts += _STAY.pack(stay.cell, stay.queries >> fading, *sizes), stay.grid, stay.state
    return b"".join(parts)
