"""The next model's tables, derived in a process of its own while this one serves.

That takes seconds of the processor, much of it with the GIL held, so in a thread it would show in
every query's latency. The child reads a model file on stdin, and writes the digest of
its kernels and then each region's tables.
"""

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

from impostor_services.runtime import logs

if TYPE_CHECKING:
    from impostor.synthesis.persistent.tables import Tables

# Queries come first, but a rollback must still get through on a busy machine.
_NICENESS = 10


class Preparing:
    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._stopped = False

    def tables(self, file: bytes, regions: int) -> list["Tables"]:
        """For as many regions as the child got through. It blocks, so call it in a thread."""
        found, command = list["Tables"](), [sys.executable, "-P", "-m", __name__]
        env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        pipe, nowhere = subprocess.PIPE, subprocess.DEVNULL
        with (
            suppress(OSError, EOFError, pickle.UnpicklingError),
            subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=nowhere, process_group=0, env=env
            ) as child,
        ):
            self._child = child
            if self._stopped:
                child.kill()
            assert child.stdin and child.stdout
            os.setpriority(os.PRIO_PROCESS, child.pid, _NICENESS + os.nice(0))
            with child.stdin:
                child.stdin.write(file)
            # After an upgrade in place the child runs other code, and kernels check no index.
            same_code = child.stdout.readline().strip() == _kernels().encode()
            while same_code and len(found) < regions:
                # Only ever from our own child. Nothing that is stored is a pickle.
                found.append(pickle.load(child.stdout))
        if self._stopped:
            raise InterruptedError
        if len(found) < regions:
            logs.warning("the worker derives a model's tables itself, which slows its queries")
        return found

    def stop(self) -> None:
        self._stopped = True
        if self._child:
            self._child.kill()


def _kernels() -> str:
    from impostor.kernels import digest_of
    from impostor.synthesis.persistent import poll

    return digest_of(poll.__name__)


def _write_tables() -> None:
    from impostor.model.file import loads
    from impostor.synthesis.persistent.generator import prepared

    file = sys.stdin.buffer.read()
    print(_kernels(), flush=True)
    for region in loads(file).regions:
        pickle.dump(prepared(region), sys.stdout.buffer, protocol=5)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _write_tables()
