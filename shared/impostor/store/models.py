"""Model files, the builder's counts, and the catalog that says which model is served.

Large values are uploaded in pieces under a name of their own, and take their place in the one
script that replaces the catalog. That script does nothing if the catalog has changed since it was
read. So a crash leaves only an upload that expires, and a build under way can undo neither an
operator's command nor another builder's work.
"""

import asyncio
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import msgspec
from msgspec.structs import replace

from impostor.errors import ImpostorError, InputError, ModelError
from impostor.limits import WINDOW_S
from impostor.localtime import DAY_S
from impostor.model.file import loads, model_version
from impostor.model.parameters import Parameters
from impostor.randomness import new_id
from impostor.redis_client import Client, ScriptCall, run_scripts
from impostor.store import keys
from impostor.territory.regions import EVERYWHERE, Territory

KEPT_MODELS = 8

# Small enough that neither the server nor the event loop is held up by one.
_PIECE_BYTES = 256 * 1024
# It must outlive the trajectory that it refers to.
_WATERMARK_TTL_S = 2 * WINDOW_S

_UPLOAD = "redis.call('APPEND', KEYS[1], ARGV[1]) redis.call('EXPIRE', KEYS[1], 600)"
_READ = "return redis.call('MGET', unpack(KEYS))"
_KEEP = f"for _, key in ipairs(KEYS) do redis.call('EXPIRE', key, {keys.SHARED_TTL_S}) end"

# KEYS: the catalog, an upload and its place, ARGV[4] keys to delete, then watermarks.
# ARGV: the catalog expected, the new one, the upload's size, that count, then the watermarks.
_REPLACE = f"""
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
if ARGV[3] ~= '0' then
  if redis.call('STRLEN', KEYS[2]) ~= tonumber(ARGV[3]) then return 0 end
  redis.call('RENAME', KEYS[2], KEYS[3])
  redis.call('EXPIRE', KEYS[3], {keys.SHARED_TTL_S})
end
local last = 3 + ARGV[4]
for at = 4, last do redis.call('UNLINK', KEYS[at]) end
for at = last + 1, #KEYS do
  redis.call('SET', KEYS[at], ARGV[at - last + 4], 'EX', '{_WATERMARK_TTL_S}')
end
redis.call('SET', KEYS[1], ARGV[2], 'EX', {keys.SHARED_TTL_S})
return 1
"""


class Overtaken(ImpostorError):
    """The catalog changed since it was read, and nothing was written."""


class Entry(msgspec.Struct, frozen=True):
    version: str
    parameters: Parameters
    published_at: float  # by the wall clock
    origin: Literal["operator", "builder"]


class Catalog(msgspec.Struct, frozen=True):
    models: tuple[Entry, ...] = ()  # the one served, then those before it, all on one map
    learning: Parameters | None = None  # the map to learn on while there is no model
    held: bool = False  # the builder may count, but not swap
    started_with: str | None = None  # the last version that `up --model` was given
    revision: str = ""
    learning_since: float = 0.0  # by the wall clock

    @property
    def parameters(self) -> Parameters | None:
        return self.models[0].parameters if self.models else self.learning

    @property
    def unchosen(self) -> bool:
        """Whether the builder finds the map, for want of one from the operator."""
        return self.learning is not None and self.learning.area == EVERYWHERE

    @property
    def provisional(self) -> bool:
        """Whether an operator who is still setting up may replace the map without being asked."""
        return self.unchosen and time.time() - self.learning_since < DAY_S


def same_map(a: Parameters, b: Parameters) -> bool:
    """Whether stored cells and intervals mean the same under both."""
    return (a.chart.identity, a.interval_s) == (b.chart.identity, b.interval_s)


class Models:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._stored = b""
        self._catalog = Catalog()

    async def catalog(self) -> Catalog:
        [[stored]] = await run_scripts(self._client, _READ, [([keys.CATALOG], ())])
        if (stored or b"") != self._stored:
            try:
                catalog = msgspec.json.decode(stored, type=Catalog) if stored else Catalog()
            except (msgspec.DecodeError, ValueError, InputError):
                # Services keep what they have, and the next publish writes over it.
                catalog = Catalog()
            self._stored, self._catalog = stored or b"", catalog
        return self._catalog

    async def keep(self, catalog: Catalog) -> None:
        """Put off the expiry of what is in use."""
        files = [keys.model_file(entry.version) for entry in catalog.models]
        await run_scripts(self._client, _KEEP, [([keys.CATALOG, keys.COUNTS, *files], ())])

    async def file(self, version: str) -> list[bytes]:
        """A model file in pieces, for `verified`."""
        return await self._download(keys.model_file(version))

    async def territory(self, catalog: Catalog) -> Territory | None:
        """The regions of the catalog's map. Those that were not given are in the model's file."""
        if (parameters := catalog.parameters) is None:
            return None
        if parameters.area != EVERYWHERE or not catalog.models:
            return Territory.given(parameters.chart)
        version = catalog.models[0].version
        pieces = await self.file(version)
        return await asyncio.to_thread(lambda: loads(verified(pieces, version)).territory)

    async def counts(self) -> bytes:
        return b"".join(await self._download(keys.COUNTS))

    async def watermarks(self, pseudonyms: Sequence[str]) -> list[int]:
        """The time that each vehicle is counted up to, or 0."""
        call = [*map(keys.watermark, pseudonyms)], ()
        [marks] = await run_scripts(self._client, _READ, [call])
        return [int(mark or 0) for mark in marks]

    async def store_counts(
        self, catalog: Catalog, counts: bytes, watermarks: Mapping[str, int]
    ) -> Catalog:
        """The builder's: counts, and how far they reach, in one step."""
        return await self._replace(catalog, catalog, (keys.COUNTS, counts), watermarks=watermarks)

    async def swap(self, catalog: Catalog, file: bytes, parameters: Parameters) -> Catalog:
        """The builder's: serve a model built from the stored counts."""
        entry = Entry(model_version(file), parameters.as_stored(), time.time(), "builder")
        new = replace(catalog, models=_with(entry, catalog.models))
        return await self._replace(catalog, new, (keys.model_file(entry.version), file))

    async def publish(
        self,
        file: bytes,
        parameters: Parameters,
        *,
        new_map: bool = False,
        hold: bool = False,
        at_start: bool = False,
    ) -> Catalog:
        """Serve a checked model. The builder goes on from its counts.

        `at_start`, the file that the last start was given changes nothing, so that a restart keeps
        what the builder has learned and what the operator has done since.
        """
        entry = Entry(model_version(file), parameters.as_stored(), time.time(), "operator")

        def published(catalog: Catalog) -> Catalog:
            if at_start and catalog.started_with == entry.version and catalog.models:
                return catalog
            earlier = catalog.models
            if earlier and not same_map(earlier[0].parameters, parameters):
                if not (new_map or catalog.provisional):
                    raise InputError(
                        "the model is on a different map from the one being served, so every "
                        "vehicle would get new impostors; add --new-map if you mean that"
                    )
                earlier = ()
            started_with = entry.version if at_start else catalog.started_with
            return Catalog(_with(entry, earlier), None, hold, started_with)

        return await self._command(published, (keys.model_file(entry.version), file), recount=True)

    async def roll_back(self) -> Catalog:
        """Serve the model before, and hold it: the counts that led past it are dropped."""

        def rolled_back(catalog: Catalog) -> Catalog:
            if len(catalog.models) < 2:
                raise InputError("there is no earlier model to roll back to")
            return replace(catalog, models=catalog.models[1:], held=True)

        return await self._command(rolled_back, recount=True)

    async def resume(self) -> Catalog:
        return await self._command(lambda catalog: replace(catalog, held=False))

    async def learn_on(self, parameters: Parameters) -> Catalog:
        """Name the map for a proxy that has no model. One that has keeps it, unless provisional."""

        def named(catalog: Catalog) -> Catalog:
            gives_way = catalog.provisional and parameters.area != EVERYWHERE
            settled = (catalog.models and not gives_way) or catalog.learning == parameters
            return catalog if settled else Catalog(learning=parameters, learning_since=time.time())

        return await self._command(named, recount=True)

    async def _command(
        self,
        change: Callable[[Catalog], Catalog],
        upload: tuple[str, bytes] | None = None,
        *,
        recount: bool = False,
    ) -> Catalog:
        for _ in range(20):
            catalog = await self.catalog()
            if (new := change(catalog)) is catalog:
                return catalog
            try:
                return await self._replace(catalog, new, upload, recount=recount)
            except Overtaken:
                continue
        raise Overtaken("the catalog of models keeps changing; try again")

    async def _replace(
        self,
        old: Catalog,
        new: Catalog,
        upload: tuple[str, bytes] | None,
        *,
        recount: bool = False,
        watermarks: Mapping[str, int] | None = None,
    ) -> Catalog:
        if old is not self._catalog:
            raise Overtaken("the catalog of models has changed")
        expected, new = self._stored, replace(new, revision=new_id())
        stored, staging = msgspec.json.encode(new), keys.upload(new.revision)
        place, data = upload or (staging, b"")
        for at in range(0, len(data), _PIECE_BYTES):
            await run_scripts(self._client, _UPLOAD, [([staging], [data[at : at + _PIECE_BYTES]])])
        gone = {entry.version for entry in old.models} - {entry.version for entry in new.models}
        stale = [*map(keys.model_file, gone), *[keys.COUNTS] * recount]
        marks = watermarks or {}
        call: ScriptCall = (
            [keys.CATALOG, staging, place, *stale, *map(keys.watermark, marks)],
            (expected, stored, len(data), len(stale), *marks.values()),
        )
        if await run_scripts(self._client, _REPLACE, [call]) != [1]:
            await self._client.unlink(staging)
            raise Overtaken("the catalog of models has changed")
        self._stored, self._catalog = stored, new
        return new

    async def _download(self, key: str) -> list[bytes]:
        pieces: list[Any] = []
        while not pieces or len(pieces[-1]) == _PIECE_BYTES:
            at = len(pieces) * _PIECE_BYTES
            pieces.append(await self._client.getrange(key, at, at + _PIECE_BYTES - 1))
        return pieces


def verified(pieces: Sequence[bytes], version: str) -> bytes:
    file = b"".join(pieces)
    if model_version(file) != version:
        raise ModelError(f"the stored model {version} is missing or damaged")
    return file


def _with(entry: Entry, earlier: Sequence[Entry]) -> tuple[Entry, ...]:
    return (entry, *(other for other in earlier if other.version != entry.version))[:KEPT_MODELS]
