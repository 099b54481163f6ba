"""The next model's tables, derived in a process of its own while this one serves.

That takes seconds of the processor, much of it with the GIL held, so in a thread it would show in
every query's latency. The child reads a model file on stdin, and writes each region's tables.
"""

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from impostor.synthesis.persistent.tables import Tables

# Queries come first, but a rollback must still get through on a busy machine.
_NICENESS = 10


class Preparing:
    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._stopped = False

    def tables(self, file: bytes) -> list["Tables"]:
        """For as many regions as the child got through. It blocks, so call it in a thread."""
        found, command = [], [sys.executable, "-P", "-m", __name__]
        pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
        with (
            suppress(OSError, EOFError, pickle.UnpicklingError),
            subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=nowhere, process_group=0
            ) as child,
        ):
            self._child = child
            if self._stopped:
                child.kill()
            assert child.stdin and child.stdout
            os.setpriority(os.PRIO_PROCESS, child.pid, _NICENESS + os.nice(0))
            with child.stdin:
                child.stdin.write(file)
            while not self._stopped:
                # Only ever from our own child. Nothing that is stored is a pickle.
                found.append(pickle.load(child.stdout))
        if self._stopped:
            raise InterruptedError
        return found

    def stop(self) -> None:
        self._stopped = True
        if self._child:
            self._child.kill()


def _write_tables() -> None:
    from impostor.model.file import loads
    from impostor.synthesis.persistent.generator import prepared

    for region in loads(sys.stdin.buffer.read()).regions:
        pickle.dump(prepared(region), sys.stdout.buffer, protocol=5)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _write_tables()
