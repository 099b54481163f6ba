"""Compiling functions with numba, and caching them for as long as their source is unchanged."""

import logging
import re
import sys
from collections.abc import Callable
from functools import cache
from hashlib import blake2b
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit, version_info
from numba.core import event

F = TypeVar("F", bound=Callable[..., object])

# The releases of numba whose internals `compiler` fits. Any other compiles in its own, slower way.
KNOWN_NUMBA = (0, 63) <= version_info.short <= (0, 68)

_WHOLE: dict[str, Any] = {"cache": True, "nogil": True, "no_cfunc_wrapper": True}
_PART: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
if KNOWN_NUMBA:
    from impostor import compiler

    _WHOLE["pipeline_class"] = compiler.WholeCompiler
    _PART["pipeline_class"] = compiler.PartCompiler
# Code that allocates nothing runs several times faster without reference counting. It also
# compiles and loads faster, as it needs none of numba's own arrays and lists.
_LEAN: dict[str, Any] = {"error_model": "numpy", "_nrt": False}
# The tests hold the library to this form of import.
_IMPORT = re.compile(r"^from ([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)

_COMPILER = Path(__file__).with_name("compiler.py")  # which is imported on a condition

_logger = logging.getLogger(__name__)
_names: dict[object, str] = {}


class _Announcer(event.Listener):
    """Logs each kernel that was not found in the cache."""

    def on_start(self, compiling: Any) -> None:
        if name := _names.get(compiling.data["dispatcher"]):
            _logger.info(
                "compiling a kernel, once for this machine", extra={"fields": {"kernel": name}}
            )

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Announcer())


def compiled(
    signature: str | None = None, **options: Any
) -> Callable[[Callable[..., object]], Any]:
    """For what Python calls. It may allocate, and it releases the GIL.

    With a signature it is compiled at once, and for no other types.
    """

    def decorated(function: Callable[..., object]) -> Any:
        # numba notices a change in the kernel's own file only. After an upgrade it would run old
        # code on new arrays, so the name that it caches under tells the versions apart.
        function.__qualname__ += "_" + digest_of(function.__module__)
        dispatcher = njit(**_WHOLE | options)(function)
        if dispatcher is function:  # NUMBA_DISABLE_JIT is set
            return function
        _names[dispatcher] = f"{function.__module__}.{function.__name__}"
        if KNOWN_NUMBA:
            compiler.use_own_cache(dispatcher, light=_LEAN.items() <= options.items())
        if signature:
            dispatcher.compile(signature)
            dispatcher.disable_compile()
        return dispatcher

    return decorated


def kernel(
    nogil: bool = False, signature: str | None = None
) -> Callable[[Callable[..., object]], Any]:
    """`compiled`, for a function that allocates nothing."""
    return compiled(signature, nogil=nogil, **_LEAN)


def lean(function: F) -> F:
    """For what only kernels call. Python cannot, which saves much of the compile time."""
    dispatcher = njit(**_PART | _LEAN)(function)
    if KNOWN_NUMBA and dispatcher is not function:
        compiler.ignore_constants(dispatcher)
    return cast(F, dispatcher)


def compile_for(use: Callable[[], object]) -> None:
    """Put the kernels that `use` calls in the cache. Only for a process that does nothing else."""
    if KNOWN_NUMBA and sys.platform == "linux":
        compiler.compile_abreast(compiler.calls_in(use))
    else:
        use()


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
def digest_of(module: str) -> str:
    """Of its sources, as they were when this was first asked."""
    try:
        source = b"".join(file.read_bytes() for file in sorted(sources_of(module) | {_COMPILER}))
    except NotADirectoryError:  # in a zip file, whose own date numba goes by
        source = b""
    return blake2b(source, digest_size=6).hexdigest()
