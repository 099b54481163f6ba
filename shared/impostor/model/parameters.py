"""What a model is built with. The defaults are the paper's."""

from dataclasses import dataclass, replace
from functools import cached_property

import msgspec

from impostor.errors import InputError
from impostor.grid import Chart, Grid
from impostor.localtime import DAY_S, zone
from impostor.territory.regions import EVERYWHERE, NOWHERE, Area, chart_of, fine_size_of


@dataclass(frozen=True)
class Parameters:
    grid: Grid
    timezone: str = "UTC"
    semantic_intervals: int = 4  # N_S
    mobility_intervals: int = 24  # N_M
    query_intervals: int = 288  # N_U
    alpha: float = 0.5  # the weight of flow-in; β is 1 − α
    threshold: float = 0.75  # the least similarity within a semantic class
    min_vehicles: int = 3  # a pattern seen in fewer vehicles stays out of the model
    # Set for a map of several regions. `grid` is then the first of them, and has the cell size.
    area: Area | None = None

    def __post_init__(self) -> None:
        zone(self.timezone)
        for name, value, most in (
            ("N_S", self.semantic_intervals, 96),
            ("N_M", self.mobility_intervals, 96),
            ("N_U", self.query_intervals, 1440),
        ):
            if not 1 <= value <= most:
                raise InputError(f"{name} must be from 1 to {most}, not {value}")
        if DAY_S % self.query_intervals:
            raise InputError(f"N_U must divide a day into whole seconds: {self.query_intervals}")
        for name, share in (("alpha", self.alpha), ("the threshold", self.threshold)):
            if not 0 <= share <= 1:
                raise InputError(f"{name} must be from 0 to 1, not {share}")
        if not 2 <= self.min_vehicles <= 32:
            raise InputError(f"min-vehicles must be from 2 to 32, not {self.min_vehicles}")

    def as_stored(self) -> "Parameters":
        """With no region's outline, and floats for whole numbers, so that equals pack alike."""
        grid = Grid(NOWHERE, fine_size_of(self.grid)) if self.area == EVERYWHERE else self.grid
        return msgspec.convert(msgspec.to_builtins(replace(self, grid=grid)), Parameters)

    @cached_property
    def chart(self) -> Chart:
        return chart_of(self.grid, self.area)

    @property
    def interval_s(self) -> int:
        """The length of a query interval: all that the LBS learns of a query's time."""
        return DAY_S // self.query_intervals
