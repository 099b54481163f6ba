"""The layout of `--help`.

Typer's own shows Python's types for flags, and wraps an example so that it cannot be pasted.
A command's docstring ends with a paragraph that starts with `Example:` or `Examples:`, and that
paragraph is printed last, line for line.
"""

import inspect
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from typer.core import TyperCommand, TyperGroup

_TERM_WIDTH = 28


class Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write("\n\n".join(_blocks(self, ctx, formatter.width)))


class Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write("\n\n".join(_blocks(self, ctx, formatter.width)))


def _blocks(command: Any, ctx: Any, width: int) -> Iterator[str]:
    usage = ["Usage:", ctx.command_path]
    sections = defaultdict(list)
    for name, inner in getattr(command, "commands", {}).items():
        summary = _paragraphs(inner)[0]
        sections[_heading(inner, "Commands")].append(_entry(name, summary, width))
    if sections:
        usage.append("COMMAND")
    for parameter in command.get_params(ctx):
        term = parameter.metavar or parameter.name.upper()
        if is_option := parameter.param_type_name == "option":
            term = ", ".join(parameter.opts) + ("" if parameter.is_flag else f" {term}")
        if parameter.required or not is_option:
            usage.append(term if parameter.required else f"[{term}]")
        heading = _heading(parameter, "Options" if is_option else "Arguments")
        sections[heading].append(_entry(term, _described(parameter), width))

    yield " ".join([*usage, "[OPTIONS]"])
    paragraphs = _paragraphs(command)
    examples = [text for text in paragraphs if text.startswith(("Example:", "Examples:"))]
    yield from (_wrapped(text, width) for text in paragraphs if text not in examples)
    yield from ("\n".join([f"{heading}:", *entries]) for heading, entries in sections.items())
    yield from (text.replace("\n    ", "\n  ") for text in examples)


def _paragraphs(command: Any) -> list[str]:
    return inspect.cleandoc(command.help or "").split("\n\n")


def _heading(item: Any, otherwise: str) -> str:
    return item.rich_help_panel if isinstance(item.rich_help_panel, str) else otherwise


def _described(parameter: Any) -> str:
    default = parameter.show_default
    if not isinstance(default, str):
        default = None if isinstance(parameter.default, bool) else parameter.default
    return (parameter.help or "") + ("" if default is None else f" Default: {default}.")


def _entry(term: str, text: str, width: int) -> str:
    term, margin = f"  {term}", " " * _TERM_WIDTH
    body = textwrap.indent(_wrapped(text, width - _TERM_WIDTH), margin)
    return f"{term}\n{body}" if len(term) + 2 > _TERM_WIDTH else term + body[len(term) :]


def _wrapped(text: str, width: int) -> str:
    return textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)
