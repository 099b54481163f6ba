"""Compiling functions with numba, and caching them for as long as their source is unchanged."""

import re
import sys
from collections.abc import Callable
from functools import cache
from hashlib import blake2b
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit, version_info

F = TypeVar("F", bound=Callable[..., object])

# The releases of numba whose internals `compiler` fits. Any other compiles in its own, slower way.
KNOWN_NUMBA = (0, 63) <= version_info.short <= (0, 68)

_WHOLE: dict[str, Any] = {"cache": True, "nogil": True, "no_cfunc_wrapper": True}
_PART: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
if KNOWN_NUMBA:
    from impostor.compiler import PartCompiler, WholeCompiler

    _WHOLE["pipeline_class"], _PART["pipeline_class"] = WholeCompiler, PartCompiler
# Code that allocates nothing runs several times faster without reference counting.
_LEAN: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
# The tests hold the library to this form of import.
_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def compiled(
    signature: str | None = None, **options: Any
) -> Callable[[Callable[..., object]], Any]:
    """For what Python calls. It may allocate, and it releases the GIL."""

    def decorated(function: Callable[..., object]) -> Any:
        # numba notices a change in the kernel's own file only. After an upgrade it would run old
        # code on new arrays, so the name that it caches under tells the versions apart.
        function.__qualname__ += "_" + _digest(function.__module__)
        return njit(signature, **_WHOLE | options)(function)

    return decorated


def kernel(nogil: bool = False) -> Callable[[Callable[..., object]], Any]:
    """`compiled`, for a function that allocates nothing."""
    return compiled(nogil=nogil, **_LEAN)


def lean(function: F) -> F:
    """For what only kernels call. Python cannot, which saves much of the compile time."""
    return cast(F, njit(**_PART | _LEAN)(function))


def sources_of(module: str) -> set[Path]:
    """The module's file, and those of its package that it imports from, however indirectly."""
    own = Path(sys.modules[module].__file__ or "")
    root = own.parents[module.count(".")]
    found, waiting = set(), [own]
    while waiting:
        if (file := waiting.pop()) not in found:
            found.add(file)
            waiting += _imported_by(file, root)
    return found


@cache
def _imported_by(file: Path, root: Path) -> list[Path]:
    modules = []
    for module, names in _IMPORT.findall(file.read_text(encoding="utf-8")):
        modules += [module, *(f"{module}.{name}" for name in re.findall(r"\b[a-z_]+\b", names))]
    files = [root / f"{module.replace('.', '/')}.py" for module in modules]
    return [file for file in files if file.is_file()]


@cache
def _digest(module: str) -> str:
    try:
        source = b"".join(file.read_bytes() for file in sorted(sources_of(module)))
    except NotADirectoryError:  # in a zip file, whose own date numba goes by
        source = b""
    return blake2b(source, digest_size=6).hexdigest()
