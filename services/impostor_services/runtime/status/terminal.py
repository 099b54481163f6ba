"""A status as text."""

import textwrap
from collections.abc import Iterator

from impostor_services.runtime.status import wording
from impostor_services.runtime.status.report import Status


def text(status: Status, page_url: str, width: int) -> str:
    """It came over a network, so nothing in it may steer the terminal."""
    lines = []
    for lead, words in _lines(status, page_url):
        lead, words = ("".join(c if c.isprintable() else "?" for c in s) for s in (lead, words))
        wrapped = textwrap.wrap(
            words, max(width - len(lead), 20), break_long_words=False, break_on_hyphens=False
        )
        lines.append(lead + f"\n{' ' * len(lead)}".join(wrapped))
    return "\n".join(lines)


def _lines(status: Status, page_url: str) -> Iterator[tuple[str, str]]:
    """Each is a lead, and words that are wrapped beside it."""
    yield "", f"{wording.verdict(status)}. {wording.byline(status)}"
    for lead, problems in ("  - ", status.problems), ("  warning: ", status.warnings):
        yield from ((lead, f"{problem.what} {problem.remedy}") for problem in problems)
    if figures := [*wording.figures(status)]:
        yield from (("", ""), ("", "Traffic"))
        yield from (("  ", " ".join(figure)) for figure in figures)
    for section in *wording.sections(status), *wording.faults(status):
        yield from (("", ""), ("", section.title))
        width = max((len(row.label) for row in section.rows), default=0)
        for row in section.rows:
            yield f"  {row.label:<{width}}  ", row.text
            if row.remedy:
                yield " " * (width + 4), row.remedy
        if section.note:
            yield "  ", section.note
    yield from (("", ""), ("Status page: ", page_url))
