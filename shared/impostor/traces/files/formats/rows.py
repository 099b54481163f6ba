"""What every reader yields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from impostor.traces.faults import Drop
from impostor.traces.files import convert
from impostor.traces.files.columns.choice import Choice
from impostor.traces.files.naming import Track

TYPED_ROWS_AT_ONCE = 1 << 17


@dataclass
class Rows:
    """Values as the file has them, in columns named for their role."""

    table: pa.Table | None
    columns: Choice
    vehicle: str | Track  # of every row, where there is no such column
    dropped: Mapping[Drop, int] = field(default_factory=dict)
    fault: tuple[int, str] | None = None  # the first row that is not in the table, and why
    file: str = ""
    first_row: int = 1  # counted in the file, from under the header


def text_table(roles: Sequence[str], records: Sequence[Sequence[bytes]]) -> pa.Table | None:
    if not records:
        return None
    columns = [convert.text_array(values) for values in zip(*records, strict=True)]
    return pa.Table.from_arrays(columns, list(roles))


def sample_of(table: pa.Table) -> list[tuple[str, ...]]:
    """The rows of a table with typed columns, as the text that the judge of columns reads."""
    return list(zip(*map(_texts, table.columns), strict=True))


def _texts(column: pa.ChunkedArray) -> list[str]:
    array = column.combine_chunks()
    if pa.types.is_timestamp(array.type):
        # Without its zone, as naming that needs a database which not every system has.
        zone = "Z" * bool(array.type.tz)
        return [
            text and text + zone
            for text in convert.texts(array.cast(pa.timestamp(array.type.unit)))
        ]
    if pa.types.is_nested(array.type):
        return ["[]"] * len(array)
    return convert.texts(array)
