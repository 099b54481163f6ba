"""The generators that may serve queries, by name."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from impostor.errors import InputError

if TYPE_CHECKING:
    from impostor.model.model import Model
    from impostor.synthesis.blender import Blender
    from impostor.synthesis.generator import Generator
    from impostor.synthesis.persistent.tables import Tables

GENERATORS = ("persistent", "paper")
DEFAULT_GENERATOR = "persistent"


def blender_for(
    model: "Model", name: str = DEFAULT_GENERATOR, tables: Sequence["Tables"] = ()
) -> "Blender":
    """Deriving tables and loading kernels may take seconds. A region's wait for its first query.

    `tables` are the `persistent` generator's for the first regions, if they are ready.
    """
    # Imported here, so that naming the generators, or using one, does not load them all.
    from impostor.synthesis.blender import Blender
    from impostor.synthesis.regional import RegionalGenerator

    def make(at: int) -> "Generator":
        return _generator(model.regions[at], name, tables[at] if at < len(tables) else None)

    if model.parameters.area is None:
        return Blender(model.parameters, make(0))
    visited = [len(region.visited) for region in model.regions]
    generator = RegionalGenerator(model.territory, make, visited)
    return Blender(model.parameters, generator, model.territory)


def _generator(region: "Model", name: str, tables: "Tables | None") -> "Generator":
    if name == "persistent":
        from impostor.synthesis.persistent.generator import PersistentGenerator

        return PersistentGenerator(region, tables)
    if name == "paper":
        from impostor.synthesis.paper.generator import PaperGenerator

        return PaperGenerator(region)
    raise InputError(f"unknown generator {name!r}; choose from {', '.join(GENERATORS)}")
