"""What a command does when it finds that its kernels have not been compiled yet."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from impostor_services.cli.output import say

if TYPE_CHECKING:
    from impostor.synthesis.precompiling import Precompiler


class _FirstKernel(logging.Handler):
    def __init__(self, ahead: bool) -> None:
        super().__init__()
        self._ahead, self._seen = ahead, False
        self.precompiler: Precompiler | None = None

    def emit(self, record: logging.LogRecord) -> None:
        if self._seen:
            return
        self._seen = True
        say("Compiling for this machine. It takes some seconds, and later runs will not need to.")
        if self._ahead and _cores() > 1:
            from impostor.synthesis.precompiling import Precompiler

            with suppress(OSError):  # no process can be started: `blend` compiles for itself
                self.precompiler = Precompiler()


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
        yield
        if handler.precompiler and handler.precompiler.busy:
            say("Still compiling what `blend` and the services will need.")
            handler.precompiler.wait()
    finally:
        logger.removeHandler(handler)
        logger.setLevel(logging.NOTSET)
        logger.propagate = True
        if handler.precompiler:
            handler.precompiler.end()
