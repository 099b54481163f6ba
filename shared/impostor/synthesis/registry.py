"""The generators that may serve queries, by name."""

from typing import TYPE_CHECKING

from impostor.errors import InputError

if TYPE_CHECKING:
    from impostor.model.model import Model
    from impostor.synthesis.blender import Blender
    from impostor.synthesis.generator import Generator

GENERATORS = ("persistent", "paper")
DEFAULT_GENERATOR = "persistent"


def blender_for(model: "Model", name: str = DEFAULT_GENERATOR) -> "Blender":
    """Deriving tables and loading kernels may take seconds. A region's wait for its first query."""
    # Imported here, so that naming the generators, or using one, does not load them all.
    from impostor.synthesis.blender import Blender
    from impostor.synthesis.regional import RegionalGenerator

    if model.parameters.area is None:
        return Blender(model.parameters, _generator(model, name))
    generator = RegionalGenerator(model.territory, lambda at: _generator(model.regions[at], name))
    return Blender(model.parameters, generator, model.territory)


def _generator(region: "Model", name: str) -> "Generator":
    if name == "persistent":
        from impostor.synthesis.persistent.generator import PersistentGenerator

        return PersistentGenerator(region)
    if name == "paper":
        from impostor.synthesis.paper.generator import PaperGenerator

        return PaperGenerator(region)
    raise InputError(f"unknown generator {name!r}; choose from {', '.join(GENERATORS)}")
