"""A vehicle's stored head: the blender's, and before it what is known of the vehicle's records."""

import struct
from functools import cache

from cramjam import DecompressionError, snappy
from msgspec import Struct

from impostor.errors import ImpostorError
from impostor.limits import WINDOW_S
from impostor.synthesis.blender import last_in
from impostor.synthesis.spans import Span

_FORMAT = 2
_MAP_BYTES = 6
# Format 3 is format 2 with all after the opening in one Snappy block. Every query writes a head,
# to the append-only file and the replicas too, and most of it is zeros and repeats.
_COMPRESSED = b"\3"
_FORMAT_AT = 23
_MOST_EXPANSION = 22  # three bytes of a block stand for 64 at most

# The map, the format, the three times of a `Head`, and how many spans of each kind follow. The
# zeros tell it from format 1, and make a worker of that format refuse the vehicle's queries.
_PREAMBLE = struct.Struct("<6s17xBII8xIBB")
_ZEROS = bytes(17)
_SPAN = struct.Struct("<II")

# The map, the last span's first interval, the last sweep's two times, then how many earlier spans
# follow and the size of a second blender's head. The one in use comes last.
_PREAMBLE_1 = struct.Struct("<6sIIIBI")
# Format 1 has no `due`, but it was swept within about an hour of its last query.
_DUE_AFTER_SWEEP_1_S = 7200


COUNTS = slice(_PREAMBLE.size - 2, _PREAMBLE.size)


def opening(map_id: bytes) -> bytes:
    """How a head on this map begins, in today's format, unless it is `compressed`."""
    return map_id + _ZEROS + bytes([_FORMAT])


def compressed(head: bytes) -> bytes:
    """A packed head as it is stored."""
    return head[:_FORMAT_AT] + _COMPRESSED + snappy.compress_raw(head[_FORMAT_AT + 1 :])


def expanded(stored: bytes) -> bytes:
    """An earlier format comes back as it is. So does a damaged head, which `unpack` refuses."""
    if not stored.startswith(_ZEROS + _COMPRESSED, _MAP_BYTES):
        return stored
    block = stored[_FORMAT_AT + 1 :]
    try:
        if snappy.decompress_raw_len(block) > _MOST_EXPANSION * len(block):
            return stored
        return opening(stored[:_MAP_BYTES]) + snappy.decompress_raw(block)
    except DecompressionError:
        return stored


@cache
def front_layout(counts: bytes) -> struct.Struct:
    """All before the blender's head: the opening, three times, `COUNTS`, and the spans' ends."""
    return struct.Struct(f"<24sII8xI2s{2 * sum(counts)}I")


class Head(Struct, gc=False):
    blender: bytes = b""
    held: list[Span] = []  # every record that is stored lies in these
    dropped: list[Span] = []  # and every one that is gone, in these
    swept_until: int = 0  # the vehicle's interval at the last sweep of its records
    swept_at: int = 0  # the wall clock then, or 0 before the first
    due: int = 0  # the latest interval that it asked in without being ahead of the wall clock
    spare: bytes = b""  # format 1's second blender's head, which is never stored again

    @classmethod
    def unpack(cls, map_id: bytes, stored: bytes) -> "Head":
        """One from another map is as none. Raises `struct.error` or `ImpostorError` if damaged."""
        if _PREAMBLE_1.unpack_from(stored)[0] != map_id:
            return cls()
        if not stored.startswith(_ZEROS, _MAP_BYTES):
            return cls._from_format_1(stored)
        _, form, swept_until, swept_at, due, held, dropped = _PREAMBLE.unpack_from(stored)
        if form != _FORMAT:
            raise ImpostorError(f"a vehicle's head of format {form} cannot be read")
        end = _PREAMBLE.size + (held + dropped) * _SPAN.size
        spans = [*_SPAN.iter_unpack(stored[_PREAMBLE.size : end])]
        if not last_in(stored[end:]):
            raise ImpostorError("a vehicle's head is cut short")
        return cls(stored[end:], spans[:held], spans[held:], swept_until, swept_at, due)

    @classmethod
    def _from_format_1(cls, stored: bytes) -> "Head":
        _, first, swept_until, swept_at, runs, aside = _PREAMBLE_1.unpack_from(stored)
        at = _PREAMBLE_1.size + runs * _SPAN.size
        spare, blender = stored[at : at + aside], stored[at + aside :]
        earlier, last = [*_SPAN.iter_unpack(stored[_PREAMBLE_1.size : at])], last_in(blender)
        # It does not say which records of the earlier spans are gone, so they count as both.
        asked = [(first, last), (first, last - WINDOW_S - 1)]
        held, dropped = ([*earlier, (a, b)] if a <= b else earlier for a, b in asked)
        due = swept_at + _DUE_AFTER_SWEEP_1_S
        due = max((min(b, due) for a, b in held if a <= due), default=0)
        return cls(blender, held, dropped, swept_until, swept_at, due, spare)

    def blender_for(self, start: int) -> bytes:
        """Format 1 kept two sets of impostors over a jump in time. The nearer one lives on."""
        if self.spare and abs(start - last_in(self.blender)) > WINDOW_S:
            return min(self.blender, self.spare, key=lambda head: abs(start - last_in(head)))
        return self.blender

    def pack(self, map_id: bytes) -> bytes:
        held, dropped = self.held, self.dropped
        packed = _PREAMBLE.pack(
            map_id, _FORMAT, self.swept_until, self.swept_at, self.due, len(held), len(dropped)
        )
        for span in held + dropped:
            packed += _SPAN.pack(*span)
        return packed + self.blender
