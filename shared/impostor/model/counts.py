"""Everything that a model is made from, as counts that add up."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated

import msgspec
import numpy as np
from numpy.typing import NDArray

from impostor.errors import ModelError
from impostor.grid import OFF_MAP
from impostor.localtime import DAY_S
from impostor.model import container
from impostor.model.paper.mobility import Mobility
from impostor.model.parameters import Parameters
from impostor.model.tally import Tally
from impostor.traces.fixes import Fixes, Tracks

_Amount = Annotated[int, msgspec.Meta(ge=0)]
_Time = Annotated[int, msgspec.Meta(ge=-(2**35), le=2**37)]  # keeps the year within four digits


class Totals(msgspec.Struct, frozen=True, omit_defaults=True):
    """The part of `Counts` that is not a tally, as it is stored."""

    layout: str
    fixes: _Amount
    on_map: _Amount
    stations: dict[str, _Amount]
    dropped: dict[str, _Amount]
    first_time: _Time | None
    last_time: _Time | None
    rare_since: _Time | None
    withheld_moves: _Amount = 0
    marginal_moves: _Amount = 0


@dataclass(frozen=True)
class Counts:
    """`Counts()` is zero. Until `published`, the tallies hold rare patterns and vehicle bits."""

    tallies: dict[str, Tally] = field(default_factory=dict)
    layout: str = ""  # what the keys mean; counts add up only within one layout
    fixes: int = 0
    on_map: int = 0
    stations: dict[str, int] = field(default_factory=dict)  # by rule
    dropped: dict[str, int] = field(default_factory=dict)  # by reason
    first_time: int | None = None
    last_time: int | None = None
    rare_since: int | None = None  # no unpublished pattern is older than this
    # For `strength`: moves that publishing left out, and those it would have without one vehicle.
    withheld_moves: int = 0
    marginal_moves: int = 0

    def __add__(self, other: "Counts") -> "Counts":
        if self.layout and other.layout and self.layout != other.layout:
            raise ModelError("counts made with different maps, zones or intervals do not add up")
        parts = self, other
        return Counts(
            {
                name: Tally.sum(part.tallies[name] for part in parts if name in part.tallies)
                for name in self.tallies | other.tallies
            },
            self.layout or other.layout,
            self.fixes + other.fixes,
            self.on_map + other.on_map,
            dict(Counter(self.stations) + Counter(other.stations)),
            dict(Counter(self.dropped) + Counter(other.dropped)),
            min(_given(part.first_time for part in parts), default=None),
            max(_given(part.last_time for part in parts), default=None),
            min(_given(part.rare_since for part in parts), default=None),
            self.withheld_moves + other.withheld_moves,
            self.marginal_moves + other.marginal_moves,
        )

    def published(self, min_vehicles: int) -> "Counts":
        """Only the patterns of `min_vehicles` vehicles or more, without the vehicle bits."""
        tallies = {name: tally.published(min_vehicles) for name, tally in self.tallies.items()}
        every, kept, safe = (self.moves_by(least) for least in (0, min_vehicles, min_vehicles + 1))
        return replace(
            self,
            tallies=tallies,
            rare_since=None,
            withheld_moves=self.withheld_moves + every - kept,
            marginal_moves=self.marginal_moves + kept - safe,
        )

    def moves_by(self, vehicles: int) -> int:
        """How many moves were along a road that so many vehicles drove, or that is published."""
        steps = self.tallies.get("habit_step")
        return 0 if steps is None else int(steps.published(vehicles).count.sum())

    def expired(self, min_vehicles: int, now: int) -> "Counts":
        """Forget the rare patterns once the oldest has waited a day of the feed's time for company.

        They are single vehicles' movements. Call this after adding each fold.
        """
        waiting = self.rare_since is None or now - self.rare_since < DAY_S
        return self if waiting else self.published(min_vehicles)

    @property
    def totals(self) -> Totals:
        return Totals(*(getattr(self, name) for name in Totals.__struct_fields__))

    @classmethod
    def of(cls, tallies: dict[str, Tally], totals: Totals) -> "Counts":
        return cls(tallies, **msgspec.structs.asdict(totals))

    @classmethod
    def of_times(cls, time: NDArray[np.int64]) -> "Counts":
        """Of fixes at these times, and no more."""
        first, last = (int(time.min()), int(time.max())) if len(time) else (None, None)
        return cls(fixes=len(time), first_time=first, last_time=last, rare_since=first)

    def to_bytes(self) -> bytes:
        """For the builder's own state. It is not a model: it keeps the rare patterns."""
        return container.pack(container.COUNTS, self.totals, self.tallies)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Counts":
        totals, tallies = container.unpack(container.COUNTS, data, Totals)
        return cls.of(tallies, totals)


def layout_of(parameters: Parameters) -> str:
    """Equal for two sets of parameters exactly when their counts may be added."""
    intervals = parameters.semantic_intervals, parameters.mobility_intervals
    cells = parameters.chart.identity.hex() if parameters.area else parameters.grid.layout
    return f"{cells} {parameters.timezone} {intervals[0]} {intervals[1]}"


def count(
    tracks: Tracks,
    parameters: Parameters,
    since: NDArray[np.int64] | None = None,
    fixes: Fixes | None = None,
    known: Counts | None = None,
) -> Counts:
    """Count one fold. `fixes` are the same rows with coordinates, where those are still known.

    With `since`, one time a vehicle, only the events completed after it are counted and earlier
    rows are context, so the folds of a rolling window add up. `known` is what earlier folds
    counted. It is not in the result: it lends the speeds and graphs that one fold is too thin for.
    """
    return count_chunks([(tracks, fixes, since)], parameters, known or Counts())


def count_chunks(
    chunks: Iterable[tuple[Tracks, Fixes | None, NDArray[np.int64] | None]],
    parameters: Parameters,
    known: Counts,
) -> Counts:
    """`count` for whole vehicles at a time, with routes ranked once the graphs are complete."""
    # These load numba, which a process that only adds up counts can do without.
    from impostor.model.habits.counting import count_habits
    from impostor.model.paper.patterns import count_patterns
    from impostor.model.paper.ranks import Section, count_ranks, merge_samples

    counts = Counts()
    sections: list[Section] = []
    for tracks, fixes, since in chunks:
        fresh = np.ones(len(tracks), np.bool_)
        if since is not None:
            fresh = tracks.time > since[tracks.vehicle]
        counted = count_patterns(tracks, parameters, fresh, fixes, known.tallies)
        counts += replace(
            Counts.of_times(tracks.time[fresh]),
            tallies=counted.tallies | count_habits(tracks, parameters, since),
            layout=layout_of(parameters),
            on_map=int(np.count_nonzero(fresh & (tracks.cell != OFF_MAP))),
            stations=counted.stations,
        )
        sections = merge_samples(sections, counted.sections)

    graphs = (_graphs(counts.tallies) + _graphs(known.tallies)).published(parameters.min_vehicles)
    ranks = count_ranks(sections, Mobility(parameters, graphs.tallies), parameters)
    return counts + Counts({"route_ranks": ranks})


def _graphs(tallies: Mapping[str, Tally]) -> Counts:
    return Counts({name: t for name, t in tallies.items() if name.startswith(("moves", "visits"))})


def _given(times: Iterable[int | None]) -> list[int]:
    return [time for time in times if time is not None]
