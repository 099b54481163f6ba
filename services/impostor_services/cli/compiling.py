"""What a command does when it finds that its kernels have not been compiled yet."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import impostor
from impostor_services.cli.output import say

if TYPE_CHECKING:
    from impostor.synthesis.precompiling import Precompiler


class _FirstKernel(logging.Handler):
    def __init__(self, ahead: bool) -> None:
        super().__init__()
        self._ahead, self.seen = ahead, False
        self.precompiler: Precompiler | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if self.seen:
            return
        self.seen = True
        say("Compiling for this machine. It takes some seconds, and later runs will not need to.")
        self.look_ahead()

    def look_ahead(self) -> None:
        if self._ahead and not self.precompiler and _cores() > 1:
            from impostor.synthesis.precompiling import Precompiler

            with suppress(OSError):  # no process can be started: `blend` compiles for itself
                self.precompiler = Precompiler()


def _surely_the_first_run() -> bool:
    """A guess that needs no numba, which takes most of a second to get as far as compiling."""
    named = os.environ.get("NUMBA_CACHE_DIR")
    folder = Path(named) if named else Path(impostor.__file__).with_name("traces")
    # numba keeps the kernels of a read-only or zipped installation somewhere else.
    return (bool(named) or os.access(folder, os.W_OK)) and not any(folder.glob("*/*.nbi"))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


@contextmanager
def watching_the_compiler(ahead: bool) -> Iterator[None]:
    """Say once that kernels are being compiled. With `ahead`, a spare core does the generator's."""
    logger, handler = logging.getLogger("impostor.kernels"), _FirstKernel(ahead)
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        if ahead and _surely_the_first_run():
            handler.look_ahead()
        yield
        if handler.seen and handler.precompiler and handler.precompiler.busy:
            say("Still compiling what `blend` and the services will need.")
            handler.precompiler.wait()
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)
        logger.propagate = True
        if handler.precompiler:
            handler.precompiler.end()
