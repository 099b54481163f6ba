"""Location privacy by artificial impostors.

The names here are the public API; everything in the submodules may change between releases. Each
is imported on first use, so that importing the package, or asking for `--help`, costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from impostor.errors import ImpostorError, Refusal
    from impostor.grid import Box, Grid
    from impostor.model.build import build_model
    from impostor.model.file import load, save
    from impostor.model.graph import mobility_graph
    from impostor.model.model import Model
    from impostor.model.parameters import Parameters
    from impostor.synthesis.paper.recorded import ImpostorTrace, Synthesis, impostor_traces
    from impostor.traces.files.reading import ReadOptions, read_traces

__all__ = [
    "Box",
    "Grid",
    "ImpostorError",
    "ImpostorTrace",
    "Model",
    "Parameters",
    "ReadOptions",
    "Refusal",
    "Synthesis",
    "build_model",
    "impostor_traces",
    "load",
    "mobility_graph",
    "read_traces",
    "save",
]

_HOMES = {
    "errors": ("ImpostorError", "Refusal"),
    "grid": ("Box", "Grid"),
    "model.build": ("build_model",),
    "model.file": ("load", "save"),
    "model.graph": ("mobility_graph",),
    "model.model": ("Model",),
    "model.parameters": ("Parameters",),
    "synthesis.paper.recorded": ("ImpostorTrace", "Synthesis", "impostor_traces"),
    "traces.files.reading": ("ReadOptions", "read_traces"),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
