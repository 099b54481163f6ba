"""Parquet, with the columns of a CSV file."""

from collections.abc import Iterator

import pyarrow as pa
from pyarrow import parquet

from impostor.errors import InputError
from impostor.traces.files import convert
from impostor.traces.files.columns.judge import MAX_COLUMNS, find_columns
from impostor.traces.files.columns.sample import SAMPLE_ROWS
from impostor.traces.files.formats.rows import TYPED_ROWS_AT_ONCE, Rows, sample_of
from impostor.traces.files.options import ReadOptions
from impostor.traces.files.sources import Source

# Parquet packs a constant column into next to nothing, so its unpacked size is stated in rows.
FREE_ROWS = 10_000_000
MAX_ROWS_PER_BYTE = 20


def read_parquet(source: Source, options: ReadOptions) -> Iterator[Rows]:
    stream = source.seekable_file()
    size = stream.seek(0, 2)
    try:
        file = parquet.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
        if file.metadata.num_rows > max(FREE_ROWS, MAX_ROWS_PER_BYTE * size):
            raise InputError(f"it unpacks past the limit of {MAX_ROWS_PER_BYTE} rows a byte")
        if file.metadata.num_columns > MAX_COLUMNS:
            raise InputError(f"its columns are past the limit of {MAX_COLUMNS:,}")
        # A partitioned data set keeps some columns in its folders' names, as in `vehicle=7/`.
        folders = dict(part.split("=", 1) for part in source.path.parent.parts if "=" in part)
        if (head := next(file.iter_batches(SAMPLE_ROWS, use_threads=False), None)) is None:
            return
        table = _flat(head, folders)
        columns = find_columns(table.schema.names, options, sample_of(table))
        names = {role: table.schema.names[place] for role, place in columns.read.items()}
        stored = [
            own
            for own in file.schema_arrow.names
            if any(name == own or name.startswith(f"{own}.") for name in names.values())
        ]
        for batch in file.iter_batches(TYPED_ROWS_AT_ONCE, columns=stored, use_threads=False):
            table = _flat(batch, {key: folders[key] for key in folders if key in names.values()})
            yield Rows(
                table.select(list(names.values())).rename_columns(list(names)),
                columns,
                source.track,
            )
    except (pa.ArrowException, OSError, ValueError, KeyError):
        raise InputError("the Parquet file is damaged or cut short") from None


def _flat(batch: pa.RecordBatch, folders: dict[str, str]) -> pa.Table:
    batch.validate(full=True)
    table = pa.Table.from_batches([batch])
    while any(pa.types.is_struct(kind) for kind in table.schema.types):
        table = table.flatten()
    for name, value in folders.items():
        if name not in table.schema.names:
            column = convert.text_array([value.encode(errors="replace")] * len(table))
            table = table.append_column(name, column)
    return table
