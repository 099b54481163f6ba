from dataclasses import replace

import numpy as np
from tests.support.places import WEST, city

from impostor.model.counts import count
from impostor.model.parameters import Parameters
from impostor.model.regridding import regridded
from impostor.territory.lattice import Lattice
from impostor.territory.patch import Outline, Patch


def test_counts_carried_to_a_wider_region_are_those_counted_there():
    fixes, lattice = city("w", *WEST, 6, 12), Lattice(1000)
    blocks = np.unique(lattice.blocks(lattice.cells(fixes.lat, fixes.lon)))
    outline = Outline.of(lattice, blocks, coarse=False)
    far = [lattice.block(lattice.cell(WEST[0] + step, WEST[1] + step)) for step in (-0.3, 0.2)]
    wider = outline._replace(blocks=tuple(sorted([*outline.blocks, *far])))
    old = Parameters(Patch.of(1000, outline))
    new = replace(old, grid=Patch.of(1000, wider))
    carried = regridded(count(fixes.on(old.grid), old), old, new)
    counted = count(fixes.on(new.grid), new)
    assert (carried.totals, carried.tallies.keys()) == (counted.totals, counted.tallies.keys())
    # A route's rank depends on the other routes that the map has room for.
    for name in counted.tallies.keys() - {"route_ranks"}:
        for column in ("key", "count", "total", "seen"):
            ours, theirs = (getattr(one.tallies[name], column) for one in (carried, counted))
            assert np.array_equal(ours, theirs), name
