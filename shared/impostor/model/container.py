"""The bytes of a model or of stored counts: a header in JSON and tallies as plain integers.

    magic (8) | format (u16) | unpacked size (u64) | SHA-256 of the unpacked body (32) | zlib(body)
    body: length of the JSON (u32) | JSON | each tally's columns, 64 bits a value

All numbers are little-endian. Keys are stored as differences. Nothing in it is ever executed.
"""

import struct
import zlib
from collections.abc import Mapping
from hashlib import sha256
from typing import Annotated, Generic, NamedTuple, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from impostor.errors import ModelError
from impostor.model.tally import Tally

# A map of one box keeps to the first format, so that any release can read it.
ONE_BOX, REGIONS = 1, 2
MAX_UNPACKED_BYTES = 512 * 2**20

_PREFIX = struct.Struct("<8sHQ32s")
_LENGTH = struct.Struct("<I")

Header = TypeVar("Header")


class Kind(NamedTuple):
    magic: bytes
    noun: str


MODEL = Kind(b"IMPOSTOR", "model")
COUNTS = Kind(b"IMPCOUNT", "set of counts")


class _Entry(msgspec.Struct):
    length: Annotated[int, msgspec.Meta(ge=0)]
    total: bool
    seen: bool


class _Contents(msgspec.Struct, Generic[Header]):
    header: Header
    tallies: dict[str, _Entry]


def pack(kind: Kind, header: object, tallies: Mapping[str, Tally], form: int = ONE_BOX) -> bytes:
    """Equal contents give equal bytes."""
    entries, columns = {}, []
    for name, tally in sorted(tallies.items()):
        entries[name] = _Entry(len(tally), tally.total is not None, tally.seen is not None)
        for column in np.diff(tally.key, prepend=0), tally.count, tally.total, tally.seen:
            if column is not None:
                columns.append(column.astype("<i8", copy=False).tobytes())
    text = msgspec.json.encode(_Contents(header, entries), order="sorted")
    body = b"".join([_LENGTH.pack(len(text)), text, *columns])
    _check_size(kind, len(body))
    prefix = _PREFIX.pack(kind.magic, form, len(body), sha256(body).digest())
    return prefix + zlib.compress(body, 1)


def checksum(kind: Kind, data: bytes) -> bytes:
    """The checksum that `data` claims, once its kind, format and size are seen to be right."""
    if len(data) < _PREFIX.size or not data.startswith(kind.magic):
        raise ModelError(f"this is not a {kind.noun} made by impostor")
    _, version, size, digest = _PREFIX.unpack_from(data)
    if version not in (ONE_BOX, REGIONS):
        raise ModelError(
            f"the {kind.noun} has format {version} and this release reads up to format {REGIONS}; "
            "upgrade impostor-proxy"
        )
    _check_size(kind, size)
    return digest


def format_of(kind: Kind, data: bytes) -> int:
    checksum(kind, data)
    return _PREFIX.unpack_from(data)[1]


def unpack(kind: Kind, data: bytes, header: type[Header]) -> tuple[Header, dict[str, Tally]]:
    digest, size = checksum(kind, data), _PREFIX.unpack_from(data)[2]
    try:
        stream = zlib.decompressobj()
        body = stream.decompress(memoryview(data)[_PREFIX.size :], size + 1)
        if not stream.eof or stream.unused_data or len(body) != size:
            raise ValueError("it has the wrong length")
        if sha256(body).digest() != digest:
            raise ValueError("its checksum is wrong")
        return _parse(body, header)
    except (ValueError, OverflowError, RecursionError, struct.error, zlib.error) as error:
        raise ModelError(f"the {kind.noun} is damaged: {error}") from None


def _parse(body: bytes, header: type[Header]) -> tuple[Header, dict[str, Tally]]:
    at = _LENGTH.size + _LENGTH.unpack_from(body)[0]
    wanted = _Contents[header]  # type: ignore[valid-type]
    contents = msgspec.json.decode(body[_LENGTH.size : at], type=wanted)

    def column(length: int) -> NDArray[np.int64]:
        nonlocal at
        values = np.frombuffer(body, "<i8", length, at)
        at += values.nbytes
        return values.astype(np.int64)

    tallies = {}
    for name, entry in contents.tallies.items():
        key, count = np.cumsum(column(entry.length)), column(entry.length)
        total = column(entry.length) if entry.total else None
        seen = column(entry.length).view(np.uint64) if entry.seen else None
        if (key[1:] <= key[:-1]).any() or (count < 1).any():
            raise ValueError(f"the tally {name!r} is out of order or has a count below one")
        tallies[name] = Tally(key, count, total, seen)
    if at != len(body):
        raise ValueError("its tallies do not fill it")
    return contents.header, tallies


def _check_size(kind: Kind, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        limit_mb = MAX_UNPACKED_BYTES // 2**20
        raise ModelError(f"the {kind.noun} is past the limit of {limit_mb} MB unpacked")
