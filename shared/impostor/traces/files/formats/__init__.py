"""A small reader for each format. Each yields `Rows`, and leaves their values to `Intake`."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from impostor.errors import InputError
from impostor.traces.files import convert
from impostor.traces.files.columns.choice import NotTraces
from impostor.traces.files.columns.sample import DITTO_MARKS
from impostor.traces.files.formats.delimited import read_delimited
from impostor.traces.files.formats.rows import Rows
from impostor.traces.files.options import ReadOptions
from impostor.traces.files.sources import Source
from impostor.traces.files.text import as_utf8

# Loggers of MQTT write a time or a topic before each message.
_JSON = re.compile(
    rb"(?:\s*(?:#|//|```)[^\n]*\n){0,20}[\s\x1e]*(?:\{\s*[\"}]|\[\s*[\[\]{])"
    rb"|[^\n,;{\"]{1,200}[\t ]\{\""
)
_XML = re.compile(rb"\s*<(?:[?!]|[\w:]+[\s/>](?![,;\t]))")
_NMEA = re.compile(rb"\$[A-Z]{2}(?:RMC|GGA|GLL|GSV|GSA),")
_NOT_TEXT = "it is not text, Parquet, a workbook or an archive"
_UNSUPPORTED = (".7z", ".rar", ".fit", ".shp", ".gpkg", ".feather", ".pb", ".sqlite")


def read_rows(source: Source, options: ReadOptions) -> Iterator[Rows]:
    """Tell the format by the file's content. Raises `NotTraces` before yielding anything."""
    return finished(_reader(source, options))


def finished(blocks: Iterator[Rows]) -> Iterator[Rows]:
    """A reader's blocks, with their rows numbered and their values in the usual notation."""
    above: dict[str, pa.Array] = {}
    row = 1
    for rows in blocks:
        rows.first_row = row
        row += sum(rows.dropped.values())
        if rows.table is not None and len(rows.table):
            row += len(rows.table)
            rows.table = _in_usual_notation(rows, above)
        yield rows


def _reader(source: Source, options: ReadOptions) -> Iterator[Rows]:
    # The rarer formats bring slow imports with them.
    if source.head.startswith(b"PAR1"):
        from impostor.traces.files.formats.parquet import read_parquet

        return read_parquet(source, options)
    if source.name.lower().endswith(_UNSUPPORTED):
        raise NotTraces("this format is not supported; export it as CSV or GPX")
    try:
        source = as_utf8(source, options.encoding)
    except InputError:
        if b"\0\0\0\0" in source.head:
            raise NotTraces(_NOT_TEXT) from None
        raise
    # Loggers pad their text with NUL, but write no other control characters.
    if re.search(rb"^\0|^%PDF|\0.*[\1-\10]|[\1-\10].*\0", source.head[:256], re.DOTALL):
        raise NotTraces(_NOT_TEXT)
    if _JSON.match(source.head):
        from impostor.traces.files.formats.jsons import read_json

        return read_json(source, options)
    if _XML.match(source.head):
        from impostor.traces.files.formats.xmls import read_xml

        return read_xml(source, options)
    if _NMEA.search(source.head[:2048]) and b"lat" not in source.head[:200].lower():
        from impostor.traces.files.formats.nmea import read_nmea

        return read_nmea(source)
    return read_delimited(source, options)


def _in_usual_notation(rows: Rows, above: dict[str, pa.Array]) -> pa.Table:
    """`above` carries the last value of each grouped column from one block to the next."""
    choice, table = rows.columns, rows.table
    assert table is not None
    if not (choice.rewrites or choice.grouped or choice.time_parts):
        return table
    columns = {role: table[role].combine_chunks() for role in table.schema.names}
    if "lat" in columns:
        columns.setdefault("lon", columns["lat"])
    for role in choice.grouped:
        column = pa.concat_arrays(
            [above.get(role, convert.text_array([b""])), convert.as_text(columns[role])]
        )
        written = convert.by_value(
            column, lambda raw: convert.as_str(raw).strip() not in ("", *DITTO_MARKS), np.bool_
        )
        source = convert.filled_down(np.arange(len(column)), written)
        columns[role] = convert.taken(column, source[1:])
        above[role] = columns[role][-1:]
    for role, mark in choice.time_parts.items():
        columns["time"] = convert.joined(columns["time"], mark, columns.pop(role))
    for role, rewrite in choice.rewrites.items():
        columns[role] = convert.rewritten(columns[role], rewrite)
    return pa.Table.from_arrays(list(columns.values()), list(columns))
