"""`impostor status`."""

import os
import shutil
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from impostor.errors import ImpostorError, InputError
from impostor_services.cli import options

if TYPE_CHECKING:
    from impostor_services.runtime.status.report import Status

_ASK_EVERY_S = 0.1
# `up` shows itself before its slow imports, so one that is missing for this long has exited.
_ABSENT_S = 10.0


def command(
    data_dir: options.DataDir = None,
    url: Annotated[
        str | None,
        typer.Option(
            "--url",
            metavar="URL",
            help="Ask the service with this --metrics address. Beyond loopback, both sides need "
            "IMPOSTOR_STATUS_TOKEN.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for programs.")] = False,
    wait: Annotated[
        bool,
        typer.Option(
            "--wait", help="First wait until the proxy is ready, or has begun to learn a model."
        ),
    ] = False,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="The longest that --wait waits.")
    ] = 120,
) -> None:
    """Say whether a running proxy is ready, what it serves, and what it refuses and why.

    It exits 0 if the proxy answers, ready or not, and 1 if none does or --wait gives up. That is
    after --timeout, or after 10 s with no `up` running in the data directory.

    Examples:
        impostor status
        impostor status --wait --data-dir impostor-data
        impostor status --url 127.0.0.1:9464 --json
    """
    import msgspec

    from impostor_services.local.whereabouts import Absent
    from impostor_services.runtime.status.client import NotRunning
    from impostor_services.runtime.status.terminal import text

    if url is not None and data_dir:
        raise InputError("give --url or --data-dir, not both")
    if not timeout >= 0:
        raise InputError("--timeout takes a number of seconds from 0")
    deadline = time.monotonic() + timeout
    absent_since = None
    while True:
        try:
            base, status = _ask(data_dir, url, guess=not wait)
            if not wait or status.state != "unready":
                break
            why = " ".join(problem.what for problem in status.problems)
            absent_since = None
        except NotRunning as error:
            if not wait:
                raise
            why = str(error)
            absent_since = (absent_since or time.monotonic()) if isinstance(error, Absent) else None
        if absent_since and time.monotonic() - absent_since >= _ABSENT_S:
            raise ImpostorError(f"`up` has exited or was never started: {why}")
        if time.monotonic() >= deadline:
            raise ImpostorError(f"not ready after {timeout:g} s: {ascii(why)[1:-1]}")
        time.sleep(_ASK_EVERY_S)
    if as_json:
        print(msgspec.json.format(msgspec.json.encode(status)).decode())
    else:
        print(text(status, f"{base}/status", min(shutil.get_terminal_size().columns, 100)))


def _ask(data_dir: Path | None, url: str | None, *, guess: bool) -> tuple[str, "Status"]:
    """With no data directory to go by, it asks where a service with these settings would listen.

    Only with `guess` is that the default port: an `up` that is awaited has yet to make its
    directory, and the port may be another's.
    """
    from impostor_services.local.whereabouts import find
    from impostor_services.runtime.settings import PREFIX, Settings, address, status_token
    from impostor_services.runtime.status.client import NotRunning, base_url, fetch, local_url

    token = status_token()
    if url is not None:
        base = base_url(url)
        return base, fetch(base, token)
    settings = Settings.load(data_dir=data_dir)
    home = Path(settings.data_dir)
    named = data_dir or settings.data_dir != Settings().data_dir
    known = guess or os.environ.get(f"{PREFIX}METRICS")
    if named or home.exists() or settings.metrics == "off" or not known:
        base, token = find(home)
        return base, fetch(base, token)
    base = local_url(*address(settings.metrics, "IMPOSTOR_METRICS"))
    try:
        return base, fetch(base, token)
    except NotRunning:
        raise NotRunning(
            f"no proxy is running in {home} or at {base}; "
            "start one with `impostor up`, or give its --data-dir or --url"
        ) from None
