import numpy as np

from impostor.model.habits.lines import count_lines


def test_every_pair_of_a_long_line_is_counted_though_they_far_outnumber_the_fixes():
    stops = 150
    cell = np.tile(np.arange(stops, dtype=np.int32), 3)
    vehicle, time = np.zeros_like(cell), 60 * np.arange(len(cell))
    lines = count_lines(vehicle, time, cell, np.array([-1]), np.ones(1, np.uint64), stops)
    low, high = np.triu_indices(stops)
    assert lines.key.tolist() == (low * stops + high).tolist()
    assert set(lines.count) == {1}
