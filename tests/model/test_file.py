import json
import pickle
import struct
import zlib
from dataclasses import replace
from hashlib import sha256
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tests.support.worked import model_of, square_map

from impostor.errors import ModelError
from impostor.model.description import describe, to_text
from impostor.model.file import dumps, load, load_versioned, loads, model_version, save
from impostor.model.tally import Tally
from impostor.randomness import Keyring
from impostor.synthesis.playback import play
from impostor.synthesis.registry import GENERATORS, blender_for
from impostor.traces.simulation import simulate

MODEL = model_of(
    square_map(4, 3, timezone="Asia/Shanghai", alpha=0.25),
    [[0, 5], [7]],
    flows={0: 30, 41: 12},
    paces_all_day={2: (3, 200)},
    habit_of_a_later_release={2**40: (3, -1)},
)
DATA = dumps(MODEL)
BODY = zlib.decompress(DATA[50:])


def sealed(body, size=None):
    """A file with a right checksum, written from the format's description."""
    prefix = struct.pack("<8sHQ", b"IMPOSTOR", 1, len(body) if size is None else size)
    return prefix + sha256(body).digest() + zlib.compress(body)


def with_contents(change):
    length = int.from_bytes(BODY[:4], "little")
    contents = json.loads(BODY[4 : 4 + length])
    change(contents)
    text = json.dumps(contents).encode()
    return sealed(struct.pack("<I", len(text)) + text + BODY[4 + length :])


def test_a_model_comes_back_as_it_was_with_tallies_of_any_name(tmp_path):
    save(MODEL, tmp_path / "m")
    back, version = load_versioned(tmp_path / "m")
    assert back.parameters == MODEL.parameters
    assert back.classes.tolist() == MODEL.classes.tolist()
    later = back.tallies["habit_of_a_later_release"]
    assert (later.key.tolist(), later.count.tolist(), later.total.tolist()) == ([2**40], [3], [-1])
    assert dumps(back) == DATA
    assert version == model_version(DATA) != model_version(dumps(model_of(MODEL.parameters)))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not a model"),
        (pickle.dumps({"a": list(range(50))}), "not a model"),
        (MODEL.counts.to_bytes(), "not a model"),
        (DATA[:8] + b"\x03" + DATA[9:], "format 3"),
        (DATA[:-5], "wrong length"),
        (DATA + b"x", "wrong length"),
        (DATA[:20] + bytes(8) + DATA[28:], "checksum"),
        (sealed(BODY, 2**40), "limit of 512 MB"),
        (sealed(bytes(10**7), 100), "wrong length"),
        (sealed(BODY + bytes(8)), "do not fill"),
        (with_contents(lambda c: c["header"]["parameters"].update(timezone="Mars")), "zone"),
        (with_contents(lambda c: c["header"]["parameters"].update(timezone="UTC")), "another map"),
        (with_contents(lambda c: c["header"]["parameters"].update(min_vehicles=4)), "too few"),
        (with_contents(lambda c: c["header"].update(classes=[0])), "classes"),
        (with_contents(lambda c: c["header"].update(classes=[2**40] * 12)), "damaged"),
        (with_contents(lambda c: c["tallies"].pop("moves")), "no tally 'moves'"),
        (with_contents(lambda c: c["tallies"]["paces"].update(total=False)), "no valid times"),
        (with_contents(lambda c: c["tallies"]["flows"].update(length=2**62)), "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_cause(data, cause):
    with pytest.raises(ModelError, match=cause):
        loads(data)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.integers(0, len(BODY) - 1), st.binary(min_size=1, max_size=4))
def test_any_change_under_a_right_checksum_gives_a_usable_model_or_our_own_error(at, patch):
    try:
        model = loads(sealed(BODY[:at] + patch + BODY[at + len(patch) :]))
    except ModelError:
        return
    assert "coverage" in to_text(describe(model, ""))
    assert model.mobility.weights.shape[1] == len(model.classes)


def test_vehicle_bits_are_never_written():
    one = np.array([5])
    tallies = MODEL.tallies | {"visits": Tally(one, one, None, np.array([7], np.uint64))}
    with pytest.raises(ModelError, match="too few vehicles"):
        dumps(replace(MODEL, counts=replace(MODEL.counts, tallies=tallies)))


def test_a_missing_file_or_a_folder_is_a_model_error(tmp_path):
    for path in tmp_path / "absent", tmp_path:
        with pytest.raises(ModelError, match="cannot read the model"):
            load(path)


@pytest.mark.parametrize("name", GENERATORS)
def test_a_model_of_format_1_still_opens_and_serves(name):
    model = load(Path(__file__).parent / "data" / "format1.bin")
    assert (model.grid.cols, model.grid.rows, model.counts.fixes) == (12, 12, 2880)
    played = play(simulate(2, 2, seed=2), blender_for(model, name), Keyring.from_seed(1), 10, 300)
    assert len(played) == played.on_map > 0
