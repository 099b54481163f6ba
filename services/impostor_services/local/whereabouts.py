"""Where the `up` of a data directory serves its status.

`up` holds a lock on the file for as long as it lives. So a file that a killed one left is known to
be stale, and whatever has its port by now is not asked.
"""

import fcntl
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import msgspec

from impostor.errors import InputError
from impostor_services.runtime.status.client import NotRunning

_NAME = "status.json"


class Whereabouts(msgspec.Struct):
    url: str | None = None  # None while it starts
    token: str | None = None
    off: bool = False


@contextmanager
def posted(home: Path, whereabouts: Whereabouts) -> Iterator[None]:
    """The file has mode 600. An `up` that needs no data directory also runs where it has none."""
    path = home / _NAME
    with ExitStack() as stack:
        with suppress(OSError):
            home.mkdir(mode=0o700, parents=True, exist_ok=True)
            descriptor, draft = tempfile.mkstemp(dir=home)
            stack.callback(os.close, descriptor)
            stack.callback(Path(draft).unlink, missing_ok=True)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
            os.write(descriptor, msgspec.json.encode(whereabouts))
            os.replace(draft, path)
            stack.callback(_remove_own, path, descriptor)
        yield


def _remove_own(path: Path, descriptor: int) -> None:
    with suppress(OSError):
        if os.path.samestat(path.stat(), os.fstat(descriptor)):
            path.unlink()


def find(home: Path) -> tuple[str, str | None]:
    """The URL and the token."""
    advice = "start one with `impostor up`, or give its --data-dir or --url"
    try:
        with (home / _NAME).open("rb") as file:
            stored = file.read()
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (FileNotFoundError, NotADirectoryError):
        raise NotRunning(f"no proxy is running in {home}; {advice}") from None
    except BlockingIOError:
        pass
    else:
        raise NotRunning(f"no proxy is running in {home}: the last one was killed; {advice}")
    try:
        found = msgspec.json.decode(stored, type=Whereabouts)
    except msgspec.DecodeError:
        raise InputError(
            f"{home / _NAME} is damaged; restart `impostor up`, or give --url"
        ) from None
    if found.off:
        raise InputError(f"the proxy in {home} runs with --metrics off, so it serves no status")
    if found.url is None:
        raise NotRunning(f"the proxy in {home} is still connecting to Redis or Kafka")
    return found.url, found.token
