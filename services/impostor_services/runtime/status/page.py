"""A status as a page that loads nothing. Every text goes through `_text`."""

import re
from base64 import b64encode
from hashlib import sha256
from html import escape
from importlib.resources import files

from impostor_services.runtime.status import wording
from impostor_services.runtime.status.report import Problem, Status

_FRAME, _STYLE, _SCRIPT = (
    (files(__package__) / f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
)


def _source(inline: str) -> str:
    return f"'sha256-{b64encode(sha256(inline.encode()).digest()).decode()}'"


POLICY = (
    f"default-src 'none'; style-src {_source(_STYLE)}; script-src {_source(_SCRIPT)}; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


def page(status: Status) -> str:
    title = escape(wording.verdict(status))
    return _FRAME.format(title=title, style=_STYLE, script=_SCRIPT, status=_body(status))


def _body(status: Status) -> str:
    figures = "".join(
        f"<div><b>{_text(value)}</b><small>{_text(caption)}</small></div>"
        for value, caption in wording.figures(status)
    )
    return "".join(
        [
            f'<h1 class="{escape(status.state)}">{_text(wording.verdict(status))}</h1>',
            f"<p>{_text(wording.byline(status))}</p>",
            *(_problem(problem, status.state) for problem in status.problems),
            *(_problem(problem, "warning") for problem in status.warnings),
            f'<div id="headline">{figures}</div><main>',
            *map(_section, wording.sections(status)),
            '</main><div id="faults">',
            *map(_section, wording.faults(status)),
            "</div>",
        ]
    )


def _problem(problem: Problem, kind: str) -> str:
    what, remedy = _text(problem.what), _text(problem.remedy)
    return f'<p class="problem {escape(kind)}"><b>{what}</b> {remedy}</p>'


def _section(section: wording.Section) -> str:
    rows = "".join(map(_row, section.rows))
    note = section.note and f"<p>{_text(section.note)}</p>"
    return f"<section><h2>{_text(section.title)}</h2><dl>{rows}</dl>{note}</section>"


def _row(row: wording.Row) -> str:
    bar = "" if row.done is None else f'<progress value="{min(row.done, 1):.3f}"></progress>'
    remedy = row.remedy and f"<p>{_text(row.remedy)}</p>"
    return f"<div><dt>{_text(row.label)}</dt><dd>{_text(row.text)}{bar}{remedy}</dd></div>"


def _text(words: str) -> str:
    return re.sub(r"`([^`]+)`|(?<!\S)(--[a-z-]+)", r"<code>\1\2</code>", escape(words))
