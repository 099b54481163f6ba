"""Sets of intervals, kept small as a few spans. A set may grow by this, and never loses one."""

from collections.abc import Iterable
from itertools import pairwise
from typing import TypeAlias

Span: TypeAlias = tuple[int, int]  # the starts of a first and a last interval

_MOST_SPANS = 8
# A vehicle that asks at least this often has one span for its whole day.
JOINED_WITHIN_S = 3600


def covers(spans: Iterable[Span], start: int) -> bool:
    return any(first <= start <= last for first, last in spans)


def joined(spans: Iterable[Span], spared: int) -> list[Span]:
    """In order, and few: the closest two become one, but not across what follows `spared`."""
    out: list[Span] = []
    for first, last in sorted(spans):
        if out and first - out[-1][1] <= JOINED_WITHIN_S:
            out[-1] = out[-1][0], max(out[-1][1], last)
        else:
            out.append((first, last))
    while len(out) > _MOST_SPANS:
        gaps = [(a[1] <= spared < b[0], b[0] - a[1]) for a, b in pairwise(out)]
        at = gaps.index(min(gaps))
        out[at : at + 2] = [(out[at][0], out[at + 1][1])]
    return out


def split(spans: Iterable[Span], by: Span) -> tuple[list[Span], list[Span]]:
    """The parts that lie within `by`, and those that lie outside it."""
    low, high = by
    within, outside = [], []
    for first, last in spans:
        within += [(max(first, low), min(last, high))]
        outside += [(first, min(last, low - 1)), (max(first, high + 1), last)]
    return [(a, b) for a, b in within if a <= b], [(a, b) for a, b in outside if a <= b]
