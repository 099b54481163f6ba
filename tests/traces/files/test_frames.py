"""pandas and GeoPandas frames give the fixes that a file of the same rows gives."""

import re

import geopandas
import numpy as np
import pandas
import pytest
import shapely

from impostor import ImpostorError, ReadOptions, read_traces
from impostor.traces.simulation import simulate

FIXES = simulate(3, 5, seed=1)
ZONE = "Asia/Kolkata"


@pytest.fixture
def frame():
    columns = {name: getattr(FIXES, name) for name in ("time", "lat", "lon", "occupied")}
    return pandas.DataFrame({"vehicle": np.array(FIXES.names)[FIXES.vehicle], **columns})


def aware(frame):
    return pandas.to_datetime(frame.time, unit="s", utc=True).dt.tz_convert(ZONE)


def mixed_zones(frame):
    forms = (lambda t: t, lambda t: t.tz_convert("America/Lima"), lambda t: t.tz_localize(None))
    times = [forms[n % 3](time).to_pydatetime() for n, time in enumerate(aware(frame))]
    return frame.assign(time=pandas.Series(times, dtype=object))


def geo(frame, crs=4326):
    points = geopandas.points_from_xy(frame.lon, frame.lat, crs=crs)
    return geopandas.GeoDataFrame(frame.drop(columns=["lat", "lon"]), geometry=points)


FORMS = {
    "plain": lambda f: f,
    "shuffled": lambda f: f.sample(frac=1, random_state=0),
    "aware": lambda f: f.assign(time=aware(f)),
    "naive": lambda f: f.assign(time=aware(f).dt.tz_localize(None)),
    "mixed zones": mixed_zones,
    "periods": lambda f: f.assign(time=aware(f).dt.tz_localize(None).dt.to_period("s")),
    "float times": lambda f: f.assign(time=f.time + 0.25),
    "text": lambda f: f.astype(str),
    "objects": lambda f: f.astype(object),
    "categories": lambda f: f.assign(time=aware(f)).astype("category"),
    "nullable": lambda f: f.astype({"occupied": bool}).convert_dtypes(),
    "arrow": lambda f: pandas.concat([f[:9], f[9:]]).convert_dtypes(dtype_backend="pyarrow"),
    "arrow in chunks": lambda f: pandas.concat(
        part.convert_dtypes(dtype_backend="pyarrow") for part in (f[:9], f[9:])
    ),
    "index": lambda f: f.assign(time=aware(f)).set_index(["vehicle", "time"]),
    "index and column": lambda f: f.set_index("vehicle", drop=False),
    "unnamed index": lambda f: f.set_index(aware(f).rename(None)).drop(columns="time"),
    "odd names": lambda f: f.set_axis(
        ["Taxi ID", "GPS Time", "Breite", "Länge", "occupied"], axis=1
    ),
    "two levels": lambda f: pandas.concat({"gps": f}, axis=1),
    "junk": lambda f: pandas.concat(
        [f, pandas.DataFrame({0: 1j, None: [{"a": 1}] * len(f), "\ud800": pandas.Timedelta(1)})],
        axis=1,
    ),
    "points": geo,
    "points with no CRS": lambda f: geo(f, None),
    "projected": lambda f: geo(f).to_crs(32626).assign(x=lambda g: g.geometry.x, y=1.5),
    "projected, in pandas": lambda f: pandas.DataFrame(geo(f).to_crs(3857)),
    "two geometries": lambda f: (
        geo(f.assign(depot=shapely.Point(1, 2)))
        .astype({"depot": "geometry"})
        .rename_geometry("where")
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_frame_gives_the_same_fixes(form, frame, monkeypatch):
    monkeypatch.setattr("impostor.traces.files.formats.frames.TYPED_ROWS_AT_ONCE", 400)
    given = FORMS[form](frame)
    before = given.copy()
    fixes = read_traces(given, ReadOptions(timezone=ZONE)).all()
    assert fixes.names == FIXES.names
    for column in "vehicle", "time", "occupied", "lat", "lon":
        np.testing.assert_allclose(getattr(fixes, column), getattr(FIXES, column), 0, 1e-6)
    assert given.equals(before)


@pytest.mark.parametrize("form", [lambda f: f, lambda f: geo(f).to_crs(3857)])
@pytest.mark.parametrize("times", [aware, lambda f: f.time])
def test_a_missing_value_costs_only_its_row(form, times, frame):
    frame = frame.assign(vehicle=FIXES.vehicle + 352_090_000_000_000.0, time=times(frame))
    for row, column in enumerate(["vehicle", "time", "lat", "occupied"]):
        frame[column] = frame[column].mask(frame.index == row)
    traces = read_traces(form(frame))
    assert traces.dropped == {"no_fix": 1, "no_time": 1, "no_vehicle": 1}
    assert traces.all().time.tolist() == FIXES.time[3:].tolist()
    assert traces.all().names[0] == "352090000000000"


def test_absent_and_empty_points_have_no_fix(frame):
    points = geo(frame).to_crs(3857)
    points.loc[0, "geometry"], points.loc[1, "geometry"] = None, shapely.Point()
    assert read_traces(points).dropped == {"no_fix": 2}


def test_options_name_the_columns_and_override_the_geometry(frame):
    shapes = geopandas.GeoDataFrame(frame, geometry=[shapely.box(0, 0, 1, 1)] * len(frame))
    with pytest.raises(ImpostorError, match=r"holds a Polygon.*give lat_column and lon_column"):
        read_traces(shapes)
    options = ReadOptions(vehicle_column="?", lat_column="3", lon_column="lon")
    assert read_traces(shapes.rename(columns={"vehicle": "?"}), options).all().names == FIXES.names
    alone = frame[FIXES.vehicle == 0].drop(columns="vehicle")
    assert read_traces(alone, ReadOptions(vehicle_per_file=True)).all().names == ["frame"]


def test_a_frame_with_no_vehicle_column_is_not_called_a_file(frame):
    with pytest.raises(ImpostorError, match="with the whole frame as the vehicle") as refusal:
        read_traces(frame.drop(columns="vehicle"))
    alone = read_traces(frame[FIXES.vehicle == 0].drop(columns="vehicle"))
    assert alone.notes
    for said in str(refusal.value), alone.taken["vehicle"], *alone.notes:
        assert not re.search(r"\bfile|folder|--", said)


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        (lambda f: f[:0], "no rows"),
        (lambda f: f[[]], "the frame: no "),
        (lambda f: f.drop(columns="time"), "no time column.*give time_column"),
        (lambda f: geo(f).to_crs(3857).set_crs(None, allow_override=True), "degrees are expected"),
        (lambda f: geo(f, 'LOCAL_CS["yard",UNIT["metre",1]]'), "cannot be converted"),
        (lambda f: f.assign(time=aware(f) - aware(f).min()), "the times are durations"),
        (lambda f: [f, f], "one pandas or GeoPandas frame"),
        (lambda f: None, "NoneType"),
    ],
)
def test_what_cannot_be_read_is_named(form, cause, frame):
    with pytest.raises(ImpostorError, match=cause):
        read_traces(form(frame))
