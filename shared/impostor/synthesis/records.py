"""An interval's fake records as bytes, and what the records of other intervals say about it."""

import struct
from collections.abc import Mapping
from functools import cache

from impostor.grid import Chart, cell_type
from impostor.synthesis.generator import FakeRecord


class RecordFormat:
    """Each record is its real cell, how many fakes follow, and those: all as wide as a cell."""

    def __init__(self, chart: Chart) -> None:
        self._type = cell_type(chart)
        self._bytes = struct.calcsize("<" + self._type)
        self._packer = cache(lambda fakes: struct.Struct(f"<{2 + fakes}{self._type}").pack)

    def pack(self, known: Mapping[int, list[int]]) -> bytes:
        return b"".join(map(self.pack_one, known, known.values()))

    def pack_one(self, cell: int, fakes: list[int]) -> bytes:
        count = len(fakes)
        return self._packer(count)(cell, count, *fakes)

    def unpack(self, packed: bytes) -> dict[int, list[int]]:
        """Each real cell's fakes, oldest first. Raises `struct.error` if it is cut short."""
        known: dict[int, list[int]] = {}
        at = 0
        while at < len(packed):
            cell, count = struct.unpack_from(f"<2{self._type}", packed, at)
            at += 2 * self._bytes
            known[cell] = [*struct.unpack_from(f"<{count}{self._type}", packed, at)]
            at += count * self._bytes
        return known

    def nearest(self, records: Mapping[int, bytes], start: int, cell: int) -> FakeRecord | None:
        if not records:
            return None
        near = min(records, key=lambda other: (abs(other - start), other))
        known = self.unpack(records[near])
        real = cell if cell in known else next(reversed(known))
        return FakeRecord(near, real, known[real])

    def way_back(self, records: Mapping[int, bytes], last: int, start: int, cell: int) -> list[int]:
        """Where a parked vehicle's impostors go next if its cell has later records, or nothing.

        Those will be shown again when their time comes. So the impostors retrace them, one a query,
        and wait at the earliest.
        """
        shown = self.unpack(records.get(last, b"")).get(cell)
        before: list[int] = []
        for later in sorted(other for other in records if other > start):
            if fakes := self.unpack(records[later]).get(cell):
                if fakes == shown:
                    return before or fakes
                before = fakes
        return []
