"""A model of several regions."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from impostor.model.counts import Counts, layout_of
from impostor.model.model import Model
from impostor.model.parameters import Parameters
from impostor.territory.regions import EVERYWHERE


@dataclass(frozen=True, eq=False)
class Atlas(Model):
    """To a program that knows only one box, it is its first region."""

    parts: tuple[Model, ...] = field(repr=False)
    whole: Counts = field(repr=False)  # of every fix, in a region or not; see `census`

    @classmethod
    def of(cls, parameters: Parameters, parts: tuple[Model, ...], whole: Counts) -> "Atlas":
        first = parts[0]
        return cls(replace(parameters, grid=first.grid), first.counts, first.classes, parts, whole)

    @classmethod
    def around(cls, region: Model) -> "Atlas":
        """A found region's model by itself."""
        parameters = replace(region.parameters, area=EVERYWHERE)
        whole = replace(region.counts, tallies={}, layout=layout_of(parameters))
        return cls.of(parameters, (region,), whole)

    @property
    def regions(self) -> tuple[Model, ...]:
        return self.parts

    @property
    def overall(self) -> Counts:
        return self.whole

    @cached_property
    def strength(self) -> float:
        weights = [part.counts.on_map + 1 for part in self.parts]
        return round(float(np.average([part.strength for part in self.parts], weights=weights)), 4)
