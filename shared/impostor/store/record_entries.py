"""One interval's fake records as an entry of a list: the interval's start, a format, and the rest.

Most records are one real cell, a count, and that many cells. These lie close together, so each is
stored as its distance from the lowest, in few bits.
"""

import struct
from collections.abc import Sequence

import numpy as np

from impostor.errors import ImpostorError

AS_GIVEN = 1
# The other formats are the bytes of a cell.
_TYPES = {2: "H", 4: "I", 8: "Q"}

_FRONT = struct.Struct("<IB")
# Narrowed, there follow the bits of a distance, the lowest cell, the distances, and one set bit.
_BITS_AT, _LOWEST_AT = _FRONT.size, _FRONT.size + 1


def start_of(entry: bytes) -> int:
    return int.from_bytes(entry[:4], "little")


def to_entries(starts: Sequence[int], records: Sequence[bytes], cell_bytes: int) -> list[bytes]:
    """Any bytes come back from `from_entry` as they were."""
    sizes = {*map(len, records)}
    if len(sizes) == 1:
        return _of_one_size(starts, records, cell_bytes)
    made: dict[int, bytes] = {}
    for size in sizes:
        own = [at for at, record in enumerate(records) if len(record) == size]
        entries = _of_one_size([starts[at] for at in own], [records[at] for at in own], cell_bytes)
        made.update(zip(own, entries, strict=True))
    return [made[at] for at in range(len(records))]


def _of_one_size(starts: Sequence[int], records: Sequence[bytes], cell_bytes: int) -> list[bytes]:
    many, (numbers, odd) = len(records), divmod(len(records[0]), cell_bytes)
    if numbers <= 2 or odd:
        return [*map(_as_given, starts, records)]
    table = np.frombuffer(b"".join(records), "<" + _TYPES[cell_bytes]).reshape(many, numbers)
    cells = table[:, 1:].copy()
    cells[:, 0] = table[:, 0]
    lowest = cells.min(axis=1, keepdims=True)
    cells -= lowest
    bits = int(cells.max()).bit_length() or 1
    spelled = np.ones((many, (numbers - 1) * bits + 1), np.uint8)
    each = np.unpackbits(cells.view(np.uint8), bitorder="little").reshape(many, numbers - 1, -1)
    spelled[:, :-1] = each[:, :, :bits].reshape(many, -1)
    front = np.empty((many, _LOWEST_AT), np.uint8)
    front[:, :4] = np.array(starts, "<u4")[:, None].view(np.uint8)
    front[:, 4:] = cell_bytes, bits
    parts = front, lowest.view(np.uint8), np.packbits(spelled, axis=1, bitorder="little")
    rows = np.concatenate(parts, axis=1)
    entries: list[bytes] = rows.view(f"V{rows.shape[1]}").ravel().tolist()
    for at in (table[:, 1] != numbers - 2).nonzero()[0].tolist():
        entries[at] = _as_given(starts[at], records[at])
    return entries


def _as_given(start: int, record: bytes) -> bytes:
    return _FRONT.pack(start, AS_GIVEN) + record


def from_entry(entry: bytes) -> bytes:
    """Raises `ImpostorError` for one that cannot be read."""
    try:
        _, form = _FRONT.unpack_from(entry)
        if form == AS_GIVEN:
            return entry[_FRONT.size :]
        bits, at = entry[_BITS_AT], _LOWEST_AT + form
        lowest, packed = (int.from_bytes(p, "little") for p in (entry[_LOWEST_AT:at], entry[at:]))
        mask, shifts = (1 << bits) - 1, range(0, packed.bit_length() - 1, bits)
        real, *fakes = [lowest + (packed >> shift & mask) for shift in shifts]
        return struct.pack(f"<{len(fakes) + 2}{_TYPES[form]}", real, len(fakes), *fakes)
    except (struct.error, LookupError, ValueError):
        raise ImpostorError("a fake record is damaged, or from a later release") from None
