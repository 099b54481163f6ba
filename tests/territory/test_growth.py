import numpy as np
from tests.support.places import km_from

from impostor.territory.growth import Census, grown
from impostor.territory.lattice import Lattice
from impostor.territory.patch import Patch

LATTICE = Lattice(1000)


def square(lat, lon, side_km):
    north, east = np.mgrid[-side_km / 2 : side_km / 2, -side_km / 2 : side_km / 2].reshape(2, -1)
    return lat + north / 111.2, lon + east / 111.2 / np.cos(np.radians(lat))


def road(start, end):
    return tuple(np.linspace(start, end, 3000).T)


def grow(*shapes, outlines=(), rare=((), ())):
    blocks = LATTICE.blocks(LATTICE.cells(*np.concatenate([*shapes, rare], axis=1)))
    used = blocks[: len(blocks) - len(rare[0])]
    blocks, fixes = np.unique(blocks, return_counts=True)
    return grown(LATTICE, outlines, Census(blocks, fixes, fixes, np.isin(blocks, used)))


def holder(outlines, lat, lon):
    block = LATTICE.block(LATTICE.cell(lat, lon))
    return next((at for at, outline in enumerate(outlines) if block in outline.blocks), None)


def test_cities_get_fine_cells_and_the_road_between_them_coarse_ones_in_short_stretches():
    way = road((40, 0), (42, 6))
    outlines = grow(square(40, 0, 40), square(42, 6, 30), way)
    assert [holder(outlines, 40, 0), holder(outlines, 42, 6)] == [0, 1]
    assert [outline.coarse for outline in outlines] == [False, False] + [True] * len(outlines[2:])
    assert None not in {holder(outlines, *point) for point in zip(*way, strict=True)}
    for outline in outlines[2:]:
        lat, lon = LATTICE.centres(np.array(outline.blocks))
        assert km_from((lat[0], lon[0]), lat, lon).max() < 200
    assert holder(outlines, 42, 0) is None


def test_an_airport_near_a_city_is_part_of_it():
    airport = [square(40.35, 0, 4)] * 50
    assert len(grow(square(40, 0, 30), *airport)) == 1


def test_a_small_town_at_the_end_of_a_road_gets_fine_cells():
    outlines = grow(square(40, 0, 40), road((40, 0), (40, 5)), *[square(40, 5, 6)] * 30)
    assert not outlines[holder(outlines, 40, 5)].coarse
    assert outlines[holder(outlines, 40, 2.5)].coarse


def test_twin_towns_with_no_middle_are_one_city():
    twins = [square(45, 0, 6), square(45.2, 0, 6)] * 20
    outlines = grow(square(40, 0, 30), *twins)
    assert [outline.coarse for outline in outlines] == [False, False]
    assert holder(outlines, 45, 0) == holder(outlines, 45.2, 0)


def test_a_small_fleets_city_has_a_wide_verge_on_every_side_but_no_wider():
    homes, middle = square(40.13, 0, 5), [square(40, 0, 8)] * 10
    assert holder(grow(*middle), 40.13, 0) is None
    outlines = grow(*middle, rare=np.c_[homes, square(40.5, 0, 5)])
    assert [holder(outlines, lat, 0) for lat in (40.13, 39.87, 40.5)] == [0, 0, None]


def test_a_lone_depot_far_from_anything_is_left_out():
    assert holder(grow(square(40, 0, 30), *[square(45, 0, 2)] * 100), 45, 0) is None


def test_land_too_large_for_one_region_is_shared_out_whole():
    land = square(40, 0, 400)
    outlines = grow(land)
    patches = [Patch.of(1000, outline) for outline in outlines]
    assert not any(outline.coarse for outline in outlines)
    assert (sum(patch.cells(*land) >= 0 for patch in patches) == 1).all()


def test_growing_never_takes_a_block_from_a_city_or_leaves_one_unserved():
    shapes, outlines = [], []
    for more in (
        square(40, 0, 12),
        road((40, 0), (40, 5)),
        square(40, 0, 70),
        square(40, 3, 30),
        square(40, 0, 330),
    ):
        shapes.append(more)
        before, outlines = outlines, grow(*shapes, outlines=outlines)
        for old, new in zip(before, outlines, strict=False):
            assert old[:2] == new[:2]
            assert old.coarse or set(old.blocks) <= set(new.blocks)
        blocks = [block for outline in outlines for block in outline.blocks]
        assert len(blocks) == len(set(blocks))
        assert set(LATTICE.blocks(LATTICE.cells(*more)).tolist()) <= set(blocks)
        assert {block for old in before for block in old.blocks} <= set(blocks)
        outlines = [outline for outline in outlines if outline.blocks]
        assert all(outline.fits(LATTICE) for outline in outlines)
