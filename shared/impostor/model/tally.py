"""Sparse counts of patterns that add up, and that know when too few vehicles made them.

A count of distinct vehicles does not add up: one car seen on three days would pass for three. So
each vehicle sets one of 64 bits beside the patterns that it makes. Bits merge with OR, and the
number set never exceeds the number of vehicles. A published tally has no bits.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

MARKS = 64  # bits that a vehicle may have
_BITS = np.uint64(1) << np.arange(MARKS, dtype=np.uint64)
# Stands for "enough vehicles" when a published tally is added to again.
_ALL_BITS = np.uint64(2**64 - 1)


def vehicle_bits(names: Sequence[str]) -> NDArray[np.uint64]:
    """Each vehicle's bit."""
    places = [crc32(name.encode("utf-8", "surrogatepass")) % MARKS for name in names]
    return _BITS[np.array(places, np.intp)]


@dataclass(frozen=True)
class Tally:
    """For each pattern in `key` (sorted, distinct): how often it was seen, and a summed amount."""

    key: NDArray[np.int64]
    count: NDArray[np.int64]
    total: NDArray[np.int64] | None = None  # such as seconds, where a mean is wanted
    seen: NDArray[np.uint64] | None = None

    def __len__(self) -> int:
        return len(self.key)

    @classmethod
    def of(
        cls,
        key: NDArray[np.int64],
        bits: NDArray[np.uint64],
        amount: NDArray[np.int64] | None = None,
    ) -> "Tally":
        """Count events, given each one's pattern and its vehicle's bit."""
        return _grouped(key.astype(np.int64, copy=False), None, amount, bits)

    @classmethod
    def of_marked(cls, parts: Sequence[NDArray[np.int64]]) -> "Tally":
        """`of`, several times faster, for events given as `key * MARKS` plus their bit's place."""
        events = np.concatenate(parts)
        events.sort()
        bits = _BITS[events.astype(np.uint8) % MARKS]
        events //= MARKS
        return _runs(events, None, None, bits)

    def pooled(self, size: int) -> "Tally":
        """Summed over the last axis of its keys, which has that size."""
        assert self.seen is not None
        return _runs(self.key // size, self.count, self.total, self.seen)

    @classmethod
    def sum(cls, tallies: Iterable["Tally"]) -> "Tally":
        parts = list(tallies)
        if len(parts) == 1:
            return parts[0]
        totals = [part.total for part in parts if part.total is not None]
        bits = [np.full(len(p), _ALL_BITS) if p.seen is None else p.seen for p in parts]
        return _grouped(
            np.concatenate([part.key for part in parts]),
            np.concatenate([part.count for part in parts]),
            np.concatenate(totals) if totals else None,
            np.concatenate(bits),
        )

    def take(self, keep: NDArray[np.bool_]) -> "Tally":
        total, seen = (None if part is None else part[keep] for part in (self.total, self.seen))
        return Tally(self.key[keep], self.count[keep], total, seen)  # type: ignore[arg-type]

    def published(self, min_vehicles: int) -> "Tally":
        """The patterns of `min_vehicles` vehicles or more, with nothing to say whose they are."""
        if self.seen is None:
            return self
        return replace(self.take(np.bitwise_count(self.seen) >= min_vehicles), seen=None)


def _grouped(
    key: NDArray[np.int64],
    count: NDArray[np.int64] | None,
    total: NDArray[np.int64] | None,
    bits: NDArray[np.uint64],
) -> Tally:
    # Counts come from tallies, which are in order already. The stable sort merges such runs.
    order = np.argsort(key, kind=None if count is None else "stable")
    count, total = (None if part is None else part[order] for part in (count, total))
    return _runs(key[order], count, total, bits[order])


def _runs(
    key: NDArray[np.int64],
    count: NDArray[np.int64] | None,
    total: NDArray[np.int64] | None,
    bits: NDArray[np.uint64],
) -> Tally:
    if len(key) == 0:
        return Tally(key, key.copy(), None if total is None else key.copy(), bits)
    starts = np.flatnonzero(np.r_[True, key[1:] != key[:-1]])
    return Tally(
        key[starts],
        np.diff(np.r_[starts, len(key)]) if count is None else np.add.reduceat(count, starts),
        None if total is None else np.add.reduceat(total, starts),
        np.bitwise_or.reduceat(bits, starts),
    )
