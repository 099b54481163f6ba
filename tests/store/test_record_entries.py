import struct
from random import Random

import pytest

from impostor.store.record_entries import from_entry, start_of, to_entries

TYPES = {2: "H", 4: "I", 8: "Q"}


def record(cell_bytes, real, *fakes):
    return struct.pack(f"<{2 + len(fakes)}{TYPES[cell_bytes]}", real, len(fakes), *fakes)


@pytest.mark.parametrize("cell_bytes", TYPES)
def test_any_bytes_come_back_as_they_were(cell_bytes):
    rng = Random(cell_bytes)
    for _ in range(100):
        spread = 1 << rng.randrange(8 * cell_bytes + 1)
        lowest = rng.randrange((1 << 8 * cell_bytes) - spread + 1)

        def one(fakes, lowest=lowest, spread=spread):
            return record(cell_bytes, *(lowest + rng.randrange(spread) for _ in range(1 + fakes)))

        kinds = one(10), one(10), one(4) + one(4), one(1), one(100), b"", rng.randbytes(25)
        records = rng.sample(kinds, rng.randrange(len(kinds) + 1))
        starts = [rng.randrange(2**32) for _ in records]
        entries = to_entries(starts, records, cell_bytes)
        assert [*map(start_of, entries)] == starts and [*map(from_entry, entries)] == records


def test_stored_entries_are_read_and_wide_cells_that_lie_close_take_little_room():
    wide = record(8, 2**40 + 5, 2**40, 2**40 + 255)
    narrowed = bytes.fromhex("2c010000 08 08 0000000000010000 0500ff 01")
    assert to_entries([300], [wide], 8) == [narrowed] and from_entry(narrowed) == wide
    assert from_entry(bytes.fromhex("2c010000 01 abcd")) == b"\xab\xcd"
