"""The line that `up` prints once it is ready: its addresses, and a command to try."""

import asyncio
import json
import os
import shlex
import shutil
import sys
from contextlib import suppress

import numpy as np

from impostor.errors import ImpostorError
from impostor.model.file import loads
from impostor.redis_client import REDIS_DOWN
from impostor.store.models import Models, verified
from impostor_services.gateway.settings import GatewaySettings
from impostor_services.gateway.sweep import Sweep
from impostor_services.runtime import logs
from impostor_services.runtime.context import Context
from impostor_services.runtime.settings import Settings
from impostor_services.runtime.status.client import local_url
from impostor_services.worker.served_model import ServedModel

_LOOK_EVERY_S = 0.1
_NO_EXAMPLE: tuple[type[Exception], ...] = (ImpostorError, *REDIS_DOWN)


async def greet(
    context: Context, gateway: GatewaySettings | None, served: ServedModel, sweep: Sweep | None
) -> None:
    """One that must first learn a model says so, as it waits for positions."""
    told_of_learning = False
    while await context.pause(_LOOK_EVERY_S):
        unready = context.health.unready()
        if not unready:
            # A log holds no location, not even that of an example.
            query = None if _shares_the_log() else await _query(context, gateway, served, sweep)
            _say(context, "ready", "impostor is ready.", query)
            return
        if unready == ["worker lacks model"] and not told_of_learning:
            told_of_learning = True
            words = "impostor is up, and refuses queries until positions have taught it a model."
            _say(context, "learning", words, None)


def _say(context: Context, event: str, words: str, query: str | None) -> None:
    facts, settings = context.health.facts, context.settings
    http = facts.http and local_url(*facts.http)
    page = facts.monitoring and f"{local_url(*facts.monitoring)}/status"
    command = query or _impostor(["status"] if page else ["model", "list"], settings)
    if _shares_the_log():
        logs.info(event, http=http, status_page=page, command=command)
        return
    places = [f"{name}: {url}" for name, url in (("HTTP", http), ("Status page", page)) if url]
    with suppress(OSError):  # nobody reads it
        print("  ".join([words, *places, f"Try: {command}"]), flush=True)


def _shares_the_log() -> bool:
    """Whether stdout goes where the log does, and a program may expect JSON on every line."""
    try:
        return not os.isatty(1) and os.path.sameopenfile(1, 2)
    except OSError:
        return False


def _impostor(words: list[str], settings: Settings) -> str:
    program = (
        ["impostor"] if shutil.which("impostor") else [sys.executable, "-m", "impostor_services"]
    )
    if settings.data_dir != Settings().data_dir:
        words = [*words, "--data-dir", os.path.abspath(settings.data_dir)]
    return shlex.join([*program, *words])


async def _query(
    context: Context, gateway: GatewaySettings | None, served: ServedModel, sweep: Sweep | None
) -> str | None:
    """A `curl` command, if one can get a result with no token and no payload of the user's."""
    http, template = context.health.facts.http, gateway and gateway.template()
    if not (http and gateway and template) or gateway.tokens:
        return None
    query: dict[str, object] = {"id": "q1", "vehicle": "test", "time": int(context.clock.wall_s())}
    if sweep:
        centre = next(iter(sweep.places.values())).centre  # the first to be swept
        query |= {"lat": centre.lat, "lon": centre.lon, "payload": sweep.payloads[0]}
    elif served.current:
        version = served.current.entry.version
        try:
            template.check(None)
            pieces = await Models(context.redis).file(version)
            query |= await asyncio.to_thread(_place, pieces, version, context.settings.impostors)
        except _NO_EXAMPLE:
            return None
    return shlex.join(["curl", f"{local_url(*http)}/v1/queries", "-d", json.dumps(query)])


def _place(pieces: list[bytes], version: str, impostors: int) -> dict[str, float]:
    """The centre of a cell amid those that the model knows, and fewer impostors if it is thin."""
    region = max(loads(verified(pieces, version)).regions, key=lambda one: len(one.visited))
    lat, lon = region.grid.centres(region.visited)
    at = np.hypot(lat - np.median(lat), lon - np.median(lon)).argmin()
    place = {"lat": float(lat[at]), "lon": float(lon[at])}
    return place if len(lat) > impostors else place | {"impostors": len(lat) - 1}
