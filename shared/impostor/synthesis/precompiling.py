"""A process that compiles the default generator's kernels while its parent does other work."""

import gc
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

_PATIENCE_S = 300  # many times what a slow machine needs; what is left is compiled at first use


class Precompiler:
    """Its work shows only in numba's cache, so nothing depends on its success."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            # OpenBLAS's idle threads would spin on the parent's core.
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    @property
    def busy(self) -> bool:
        return self._process.poll() is None

    def wait(self) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_PATIENCE_S)

    def end(self) -> None:
        """Closes its input, and reads its output, which ends when its children too have gone."""
        self._process.communicate()


def _end_with_the_parent() -> None:
    os.read(0, 1)
    if sys.platform != "win32":
        os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)


def _prepare_a_blender() -> None:
    from impostor.grid import Box, Grid
    from impostor.model.build import model_from_counts
    from impostor.model.counts import Counts
    from impostor.model.parameters import Parameters
    from impostor.synthesis.registry import blender_for

    few_cells = Grid(Box(0, 0, 0.03, 0.03), 1000)
    blender_for(model_from_counts(Counts(), Parameters(few_cells, "UTC")))


def main() -> None:
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    gc.disable()
    from impostor.kernels import compile_for

    compile_for(_prepare_a_blender)
    os._exit(0)  # freeing all that the compiler made would take another second


if __name__ == "__main__":
    main()
