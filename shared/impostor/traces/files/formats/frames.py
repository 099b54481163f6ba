"""A pandas or GeoPandas frame, with the columns of a CSV file. Neither library is imported."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from impostor.errors import InputError
from impostor.traces.files.columns.judge import find_columns
from impostor.traces.files.columns.sample import SAMPLE_ROWS
from impostor.traces.files.formats.rows import TYPED_ROWS_AT_ONCE, Rows, sample_of
from impostor.traces.files.naming import Track
from impostor.traces.files.options import ReadOptions

NAME = "frame"  # stands where a file's name would

_Columns = list[tuple[str, Any]]  # names may repeat


def is_frame(value: object) -> bool:
    """Whoever holds a frame has imported pandas."""
    return isinstance(value, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def read_frame(frame: Any, options: ReadOptions) -> Iterator[Rows]:
    if not len(frame):
        return
    columns = [(_name(label), series) for label, series in frame.items()]
    columns += _index_columns(frame.index, {name for name, _ in columns})
    shapes = [(name, series) for name, series in columns if series.dtype.name == "geometry"]
    if shapes and not (options.lat_column or options.lon_column):
        active = getattr(frame, "active_geometry_name", None)
        name, points = max(shapes, key=lambda shape: shape[0] == _name(active))
        lat, lon = _degrees(name, points.array)
        options = replace(options, lat_column=f"{name}.y", lon_column=f"{name}.x")
        series = sys.modules["pandas"].Series
        columns += [(f"{name}.y", series(lat)), (f"{name}.x", series(lon))]
    head = _table(columns, slice(SAMPLE_ROWS))
    choice = find_columns(head.schema.names, options, sample_of(head))
    choice.remarks["title"] = "the whole frame"
    chosen = [(role, columns[place][1]) for role, place in choice.read.items()]
    if any(role == "time" and series.dtype.kind == "m" for role, series in chosen):
        raise InputError("the times are durations; add the moment that they count from")
    for start in range(0, len(frame), TYPED_ROWS_AT_ONCE):
        yield Rows(_table(chosen, slice(start, start + TYPED_ROWS_AT_ONCE)), choice, Track(NAME))


def _name(label: object) -> str:
    parts = label if isinstance(label, tuple) else (label,)
    return ".".join(filter(None, map(str, parts))).encode(errors="replace").decode()


def _index_columns(index: Any, taken: set[str]) -> _Columns:
    """Levels that say something new. One of numbers with no name only counts the rows."""
    columns = []
    for level in map(index.get_level_values, range(index.nlevels)):
        if level.name is None and level.dtype.kind in "iuf":
            continue
        unnamed = "time" if level.dtype.kind == "M" else "index"
        if (name := unnamed if level.name is None else _name(level.name)) not in taken:
            columns.append((name, level.to_series()))
    return columns


def _degrees(name: str, points: Any) -> tuple[Any, Any]:
    """Latitudes and longitudes in WGS 84. Points with no CRS are taken to be in it already."""
    if others := {kind for kind in points.geom_type if isinstance(kind, str)} - {"Point"}:
        raise InputError(
            f"{name!r} holds a {min(others)}, and a fix is a Point; "
            "keep only the points, or give --lat-column and --lon-column"
        )
    if points.crs is not None:
        try:
            points = points.to_crs(4326)
        except RuntimeError:  # pyproj's errors
            raise InputError(f"the CRS of {name!r} cannot be converted to WGS 84") from None
    return points.y, points.x


def _table(columns: _Columns, rows: slice) -> pa.Table:
    arrays = [_array(series.iloc[rows]) for _, series in columns]
    return pa.Table.from_arrays(arrays, [name for name, _ in columns])


def _array(series: Any) -> pa.Array:
    """NaN, NaT, NA and None all become null."""
    # Arrow would give a column of datetime objects one zone, though each has its own or none.
    if series.dtype.kind != "O" or series.dtype.name in ("str", "string"):
        with suppress(pa.ArrowException, TypeError, ValueError):
            array = pa.array(series, from_pandas=True)
            if pa.types.is_floating(array.type):
                # One missing value turns a column of ids or of Unix times into floats.
                with suppress(pa.ArrowInvalid):
                    return array.cast(pa.int64())
            return array
    cells = zip(series.tolist(), series.isna().tolist(), strict=True)
    return pa.array([None if missing else _text(cell) for cell, missing in cells], pa.string())


def _text(cell: object) -> bytes:
    if isinstance(cell, bytes):
        return cell
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return str(cell.tolist() if isinstance(cell, np.ndarray) else cell).encode(errors="replace")
