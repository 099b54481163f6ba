import numpy as np
import pytest
from tests.support.places import km_from

from impostor.errors import InputError
from impostor.grid import OFF_MAP, Box, Grid
from impostor.territory.boxes import Boxes
from impostor.territory.lattice import Lattice
from impostor.territory.patch import Outline, Patch


def anywhere(count=3000):
    rng = np.random.default_rng(1)
    lat, lon = rng.uniform(-85, 85, count), rng.uniform(-180, 180, count)
    return np.r_[lat, 0, 0, 90, -90, 45], np.r_[lon, 180, -180, 0, 0, 179.99999]


def test_stored_cells_keep_their_meaning():
    lattice = Lattice(1000)
    cell = lattice.cell(48.8566, 2.3522)
    assert (cell, lattice.block(cell), lattice.size) == (618107308, 839914699, 851360544)
    assert np.ravel(lattice.centres(np.array([cell]))).tolist() == [48.853417, 2.350283]


@pytest.mark.parametrize("size_m", [10, 250, 1000, 30_000])
def test_a_vehicle_is_within_the_stated_reach_of_any_cell_that_may_answer_for_it(size_m):
    lattice, (lats, lons) = Lattice(size_m), anywhere()
    assert lattice.cells(lats, lons).tolist() == [*map(lattice.cell, lats, lons)]
    for lat, lon in zip(lats[np.abs(lats) < 80], lons[np.abs(lats) < 80], strict=True):
        fine = [lattice.cell(lat, lon), *lattice.beside(lat, lon)]
        for cell in (*fine, *map(lattice.block, fine)):
            (north,), (east,) = lattice.centres(np.array([cell]))
            spread = lattice.spread(cell)
            assert abs(north - lat) <= spread.lat_deg + 1e-6
            assert abs((east - lon + 180) % 360 - 180) <= spread.lon_deg + 1e-6
            assert km_from((lat, lon), north, east) * 1000 <= spread.radius_m + 0.2


@pytest.mark.parametrize("lat", [0, 31, -45, 60, 70])
def test_cells_have_the_size_that_was_asked_for(lat):
    lattice = Lattice(1000)
    cell = lattice.cell(lat, 10)
    (north, _), (east, next_east) = lattice.centres(np.array([cell, cell + 1]))
    assert km_from((north, east), north, next_east) == pytest.approx(1, rel=0.06)
    assert lattice.side_m == pytest.approx(1000, rel=0.001)


def test_sorted_cells_are_sorted_by_latitude_and_longitude():
    lattice = Lattice(30_000)
    for cells in (fine := lattice.cells(*anywhere())), lattice.blocks(fine):
        centres = [*zip(*lattice.centres(np.unique(cells)), strict=True)]
        assert centres == sorted(centres)


@pytest.mark.parametrize("middle", [(40, -100), (-16.8, 180), (48.1, 2.3), (78, 15)])
@pytest.mark.parametrize("coarse", [False, True])
def test_a_patch_numbers_the_lattices_own_cells_as_they_lie(middle, coarse):
    lattice, rng = Lattice(1000), np.random.default_rng(2)
    lat = middle[0] + rng.uniform(-0.6, 0.6, 400)
    lon = (middle[1] + rng.uniform(-0.6, 0.6, 400) + 180) % 360 - 180
    blocks = np.unique(lattice.blocks(lattice.cells(lat, lon)))
    patch = Patch.of(1000, Outline.of(lattice, blocks, coarse))
    cells = patch.cells(lat, lon)
    assert cells.tolist() == [*map(patch.cell, lat, lon)]
    assert patch.open[cells].all()
    assert patch.open.sum() == len(blocks) * (1 if coarse else 16) < patch.size
    centres = patch.centres(cells)
    true_km = km_from((centres[0][0], centres[1][0]), *centres)
    within_km = 2 * patch.cell_size_m / 1000
    assert patch.distance_m(cells[0], cells) / 1000 == pytest.approx(true_km, 0.1, within_km)
    assert patch.cell(middle[0] + 2, middle[1]) == OFF_MAP


def test_each_of_several_boxes_has_the_cells_that_it_has_alone():
    given = Box(10, 10, 10.1, 10.1), Box(10, 10.1, 10.2, 10.3)
    boxes, second = Boxes(given, 1000), Grid(given[1])
    lat, lon = np.array([10.15, 10.05, 10.15]), np.array([10.2, 10.1, 10.05])
    inside, shared_edge, outside = boxes.cells(lat, lon).tolist()
    assert [inside, shared_edge, outside] == [*map(boxes.cell, lat, lon)]
    assert boxes.centres(np.array(inside)) == second.centres(np.array(second.cell(10.15, 10.2)))
    assert (shared_edge, outside) == (Grid(given[0]).cell(10.05, 10.1), OFF_MAP)
    with pytest.raises(InputError, match="boxes 1 and 2 overlap"):
        Boxes([given[0], Box(10.05, 10.05, 11, 11)], 1000)


def test_a_cell_across_the_edge_of_the_next_box_is_beside_a_point():
    boxes = Boxes([Box(10, 10, 10.1, 10.1), Box(10, 10.1, 10.2, 10.3)], 1000)
    west, east = (10.0502, 10.0999), (10.0502, 10.1001)
    assert boxes.cell(*east) in boxes.beside(*west)
    assert boxes.cell(*west) in boxes.beside(*east)
    assert boxes.cell(*east) not in boxes.beside(10.0502, 10.098)
