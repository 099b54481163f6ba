"""The next model, read and checked and its tables derived in another process while this one serves.

That takes seconds of the processor, much of it with the GIL held, so in a thread it would show in
every query's latency. The child reads a model file on stdin. It writes the digest of its code, and
then its parts: the checked model, and each region's tables.
"""

import os
import pickle
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Thread
from typing import TYPE_CHECKING, Any, NamedTuple

from impostor.errors import ModelError
from impostor.model.checks import check_model
from impostor.model.file import loads
from impostor.model.model import Model
from impostor.model.region_list import weaknesses
from impostor_services.runtime import logs

if TYPE_CHECKING:
    from impostor.synthesis.persistent.tables import Tables


class _Attempt(NamedTuple):
    idle: bool  # the child runs only on a core that nothing else wants
    silence_s: float  # after which it is given up


# Any but an idle child holds the worker up for whole time slices. But a rollback must get through
# on a busy machine too, and only root may raise a priority, so a second child goes on from there.
_ATTEMPTS = _Attempt(idle=True, silence_s=5.0), _Attempt(idle=False, silence_s=120.0)
_NICENESS = 10


class Checked(NamedTuple):
    model: Model
    too_thin: str | None  # why it cannot hide a query among the default number of impostors
    weaknesses: list[str]


def checked(file: bytes, impostors: int) -> Checked:
    model, too_thin = loads(file), None
    try:
        check_model(model, impostors)
    except ModelError as error:
        too_thin = str(error)
    return Checked(model, too_thin, weaknesses(model))


def code_digest() -> bytes:
    """Of the code that makes the parts, as it was when this was first asked."""
    from impostor.kernels import digest_of
    from impostor.synthesis.persistent.generator import prepared

    return "".join(digest_of(f.__module__) for f in (checked, loads, prepared)).encode() + b"\n"


class Preparing:
    def __init__(self, impostors: int) -> None:
        self._impostors = impostors
        self._parts: list[Any] = []
        self._line: socket.socket | None = None
        self._stopped = False

    def apart(self, file: bytes) -> tuple[Checked, list["Tables"]]:
        """With the tables that a child got through. It blocks, so call it in a thread."""
        for attempt in _ATTEMPTS:
            try:
                self._hear(file, attempt)
            except TimeoutError:
                continue
            except (OSError, EOFError, pickle.UnpicklingError):
                pass
            break
        if self._stopped:
            raise InterruptedError
        found, *tables = self._parts or [checked(file, self._impostors)]
        if not self._is_whole():
            logs.warning("the worker derives a model's tables itself, which slows its queries")
        return found, tables

    def stop(self) -> None:
        self._stopped = True
        if self._line:
            with suppress(OSError):
                self._line.shutdown(socket.SHUT_RDWR)

    def _is_whole(self) -> bool:
        return bool(self._parts) and len(self._parts) > len(self._parts[0].model.regions)

    def _hear(self, file: bytes, attempt: _Attempt) -> None:
        arguments = str(self._impostors), str(len(self._parts))
        with _child(attempt, *arguments) as line, line.makefile("rb") as heard:
            self._line = line
            if self._stopped:
                return
            line.sendall(file)
            line.shutdown(socket.SHUT_WR)
            # After an upgrade in place the child runs other code, and kernels check no index.
            same_code = heard.readline() == code_digest()
            while same_code and not self._is_whole():
                # Only ever from our own child. Nothing that is stored is a pickle.
                self._parts.append(pickle.load(heard))


@contextmanager
def _child(attempt: _Attempt, *arguments: str) -> Iterator[socket.socket]:
    """Its stdin and stdout. Unlike a pipe, a socket can time out."""
    code = f"from {__name__} import _write_parts; _write_parts()"
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    ours, its = socket.socketpair()
    with ours:
        with its:
            child = subprocess.Popen(
                [sys.executable, "-P", "-c", code, *arguments],
                stdin=its.fileno(),
                stdout=its.fileno(),
                stderr=subprocess.DEVNULL,
                process_group=0,
                env=env,
            )
        try:
            with suppress(OSError):  # a sandbox may forbid it
                os.setpriority(os.PRIO_PROCESS, child.pid, _NICENESS + os.nice(0))
                if attempt.idle and sys.platform == "linux":
                    os.sched_setscheduler(child.pid, os.SCHED_IDLE, os.sched_param(0))
            ours.settimeout(attempt.silence_s)
            yield ours
        finally:
            child.kill()
            # With no core to run on, it is slow even to die.
            Thread(target=child.wait, daemon=True).start()


def _write_parts() -> None:
    from impostor.synthesis.persistent.generator import prepared

    impostors, done = map(int, sys.argv[1:])
    file, out = sys.stdin.buffer.read(), sys.stdout.buffer

    def write(part: object) -> None:
        pickle.dump(part, out, protocol=5)
        out.flush()

    out.write(code_digest())
    found = checked(file, impostors)
    if not done:
        write(found)
    for region in found.model.regions[max(done - 1, 0) :]:
        write(prepared(region))
