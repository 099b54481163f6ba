"""Where the `up` of a data directory serves its status.

Several `up`s on one outside Redis can share a directory, so each has a file of its own. It holds a
lock on that file for as long as it lives. So a file that a killed one left is known to be stale,
and whatever has its port by now is not asked.
"""

import fcntl
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import msgspec

from impostor.errors import InputError
from impostor_services.runtime.status.client import NotRunning

_FILES = "status-*.json"


class Absent(NotRunning):
    """No `up` is alive in the directory, not even one that is starting."""


class Whereabouts(msgspec.Struct):
    url: str | None = None  # None while it starts
    token: str | None = None
    off: bool = False


@contextmanager
def posted(home: Path, whereabouts: Whereabouts) -> Iterator[None]:
    """The file has mode 600. An `up` that needs no data directory also runs where it has none."""
    path = home / _FILES.replace("*", f"{time.time_ns()}-{os.getpid()}")
    with ExitStack() as stack:
        with suppress(OSError):
            if not home.exists():
                home.mkdir(mode=0o700, parents=True, exist_ok=True)
                stack.callback(_remove_if_empty, home)
            descriptor, draft = tempfile.mkstemp(dir=home)
            stack.callback(os.close, descriptor)
            stack.callback(Path(draft).unlink, missing_ok=True)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            os.write(descriptor, msgspec.json.encode(whereabouts))
            os.replace(draft, path)
            stack.callback(path.unlink, missing_ok=True)
            for other in home.glob(_FILES):
                if _if_alive(other) is None:
                    other.unlink(missing_ok=True)
        yield


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _if_alive(path: Path) -> bytes | None:
    with suppress(FileNotFoundError), path.open("rb") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return file.read()
    return None


def find(home: Path) -> tuple[str, str | None]:
    """The URL and the token, of the oldest `up` that has them."""
    try:
        # Not `glob`, which takes another user's directory for an empty one.
        paths = sorted(path for path in home.iterdir() if path.match(_FILES))
    except (FileNotFoundError, NotADirectoryError):
        paths = []
    try:
        stored = filter(None, map(_if_alive, paths))
        found = [msgspec.json.decode(one, type=Whereabouts) for one in stored]
    except msgspec.DecodeError:
        raise InputError(
            f"{home / _FILES} is damaged; restart `impostor up`, or give --url"
        ) from None
    for one in found:
        if one.url:
            return one.url, one.token
    if any(one.off for one in found):
        raise InputError(f"the proxy in {home} runs with --metrics off, so it serves no status")
    if found:
        raise NotRunning(f"the proxy in {home} is still starting, or waits for Redis or Kafka")
    raise Absent(
        f"no proxy is running in {home}{': the last one was killed' * bool(paths)}; "
        "start one with `impostor up`, or give its --data-dir or --url"
    )
