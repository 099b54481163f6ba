"""A model as GeoJSON, read back by GDAL and GEOS, and as a networkx graph."""

import io
import json
import sys

import geopandas
import networkx
import numpy as np
import pytest
import shapely
from tests.support.places import EAST, WEST, city, lorries, together

import impostor
from impostor.model.paper.routes import kth_route
from impostor.traces.simulation import write_csv
from impostor_services.cli import run

MAPS = {
    "one box": lambda: (city("a", *WEST), ["--bbox=39.94,-100.08,40.06,-99.92"]),
    "two boxes": lambda: (
        together(city("w", *WEST), city("e", *EAST)),
        ["--bbox=39.94,-100.08,40.06,-99.92", "--bbox=39.94,-95.38,40.06,-95.22"],
    ),
    "cities and a road": lambda: (together(city("w", *WEST), city("e", *EAST), lorries()), []),
    "a road north": lambda: (together(city("w", *WEST), lorries(WEST, (43.5, -99.0))), []),
    "the 180th meridian": lambda: (city("a", -17.0, 180.0), []),
}


@pytest.fixture(scope="module")
def model_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")

    def built(name):
        if not (path := folder / name).exists():
            fixes, flags = MAPS[name]()
            write_csv(fixes, folder / "t.csv")
            assert run(["build", str(folder / "t.csv"), "--out", str(path), *flags]) == 0
        return path

    return built


@pytest.mark.parametrize("name", MAPS)
def test_the_geojson_has_the_models_own_cells_classes_and_borders(name, model_file, tmp_path):
    model, out = impostor.load(model_file(name)), tmp_path / "map.geojson"
    assert run(["inspect", str(model_file(name)), "--geojson", str(out)]) == 0
    for feature in json.loads(out.read_text())["features"]:
        if feature["geometry"]["type"] == "Polygon":
            [ring] = feature["geometry"]["coordinates"]
            assert ring[0] == ring[-1] and shapely.LinearRing(ring).is_ccw
            assert np.ptp(ring, axis=0).max() < 0.1 and np.abs(ring).max() <= 180
    layer = geopandas.read_file(out)
    assert layer.crs == "EPSG:4326" and layer.is_valid.all()
    assert (layer.kind == "region").sum() == len(model.regions)
    for number, region in enumerate(model.regions, 1):
        own = layer[layer.region == number]
        cells, [border] = own[own.kind == "cell"], own[own.kind == "region"].geometry
        numbers = np.flatnonzero(region.grid.open)
        assert cells.cell.tolist() == numbers.tolist()
        assert cells["class"].fillna(-1).tolist() == region.classes[numbers].tolist()
        assert cells.cell[cells.visits > 0].tolist() == region.visited.tolist()
        west, south, east, north = cells.bounds.to_numpy().T
        for lat, lon in (south + 2e-6, west + 2e-6), (north - 2e-6, east - 2e-6):
            assert (region.grid.cells(lat, lon) == numbers).all()
        assert border.equals(cells.union_all().boundary)


def test_the_geojson_never_replaces_the_model(model_file, capsys):
    path = str(model_file("one box"))
    assert run(["inspect", path, "--geojson", path]) == 1
    assert f"--geojson {path} is also an input" in capsys.readouterr().err
    assert impostor.load(path).grid.size


def test_the_graphs_shortest_path_is_the_models_most_probable_route(model_file):
    model = impostor.load(model_file("one box"))
    graph = impostor.mobility_graph(model, 7)
    for start, end in np.random.default_rng(0).choice(model.visited, (20, 2), False).tolist():
        route = kth_route(model.mobility, 7, start, end, 1).tolist()
        shortest = networkx.shortest_path_length(graph, start, end, "weight")
        assert networkx.path_weight(graph, route, "weight") == shortest
    leaving = dict(graph.out_degree(weight="probability"))
    assert [*leaving.values()] == pytest.approx([1] * model.grid.size, abs=1e-3)
    assert all(model.grid.cell(at["lat"], at["lon"]) == cell for cell, at in graph.nodes.items())
    moves = model.tallies["moves"]
    assert graph.size("moves") == moves.count[moves.key % 24 == 7].sum() > 0
    networkx.write_graphml(graph, io.BytesIO())


def test_each_region_has_a_graph_of_its_own(model_file):
    model = impostor.load(model_file("cities and a road"))
    with pytest.raises(impostor.ImpostorError, match=r"model\.regions\[0\]"):
        impostor.mobility_graph(model, 0)
    for region in model.regions:
        on_map = [cell for cell, on in impostor.mobility_graph(region, 0).nodes("on_map") if on]
        assert on_map == np.flatnonzero(region.grid.open).tolist()


def test_a_bad_hour_and_a_missing_networkx_are_named(model_file, monkeypatch):
    model = impostor.load(model_file("one box"))
    for hour in -1, 24, float("nan"), "8":
        with pytest.raises(impostor.ImpostorError, match="the hour"):
            impostor.mobility_graph(model, hour)
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(impostor.ImpostorError, match="pip install networkx"):
        impostor.mobility_graph(model, 8)
