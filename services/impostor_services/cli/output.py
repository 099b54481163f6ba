"""What the offline commands share: an output file that appears whole, and a bar for long work."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import BinaryIO

from impostor.atomic import replacing
from impostor.errors import InputError


def output_file(
    out: Path, *inputs: str | Path, flag: str = "--out"
) -> AbstractContextManager[BinaryIO]:
    if out.is_file() and any(Path(one).is_file() and out.samefile(one) for one in inputs):
        raise InputError(f"{flag} {out} is also an input, and would be overwritten")
    return replacing(out)


@contextmanager
def progress_bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar. There is a bar only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total)
        yield lambda amount: bar.advance(task, amount)


def say(message: str) -> None:
    print(message, file=sys.stderr)
