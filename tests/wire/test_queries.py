import json
from contextlib import suppress
from datetime import UTC, datetime

import msgpack
import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from impostor.errors import Refusal
from impostor.wire.codec import Unreadable
from impostor.wire.queries import decode_plain, decode_query

NOW = 1_700_000_000
SOUND = {"id": "private", "vehicle": "private", "time": NOW, "lat": 37.7, "lon": -122.4}
ANYTHING = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers(-(2**63), 2**64 - 1) | st.text(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=3,
)
seeded = settings(derandomize=True, max_examples=200, deadline=None)


def read_to_the_end(value):
    """Fails on any error that would end a worker, or that quotes the message."""
    try:
        query, _ = decode_query(value)
    except Unreadable as fault:
        assert "private" not in str(fault)
        return
    with suppress(Refusal):
        assert 0 < query.seconds("Europe/Paris", NOW) < 2**32
    with suppress(Refusal):
        assert all(0 < abs(degrees) <= 180 for degrees in query.point())
    with suppress(Refusal):
        assert type(query.wanted(10)) is int


@seeded
@given(st.sampled_from([*SOUND, "impostors"]), ANYTHING)
def test_any_value_in_any_field_gives_a_query_a_refusal_or_a_dead_letter(field, value):
    read_to_the_end(msgpack.packb(SOUND | {field: value}))
    read_to_the_end(json.dumps(SOUND | {field: value}).encode())


@seeded
@given(st.integers(0, 80), st.binary(max_size=4))
def test_so_do_damaged_bytes(at, damage):
    for value in msgpack.packb(SOUND), json.dumps(SOUND).encode():
        read_to_the_end(value[:at] + damage + value[at + 1 :])


def test_the_hour_that_daylight_saving_repeats_is_settled_by_when_the_query_was_sent():
    query, _ = decode_query(json.dumps(SOUND | {"time": "2025-10-26T02:30:00"}).encode())
    first = int(datetime(2025, 10, 26, 0, 30, tzinfo=UTC).timestamp())
    for sent_s in first, first + 3600:
        assert query.seconds("Europe/Paris", sent_s + 2) == sent_s
    with pytest.raises(Refusal, match="bad_time"):
        query.seconds("Europe/Paris", NOW)


@pytest.mark.parametrize("encode", [msgspec.json.encode, msgspec.msgpack.encode])
def test_the_short_cut_takes_only_what_the_long_way_would_read_the_same(encode):
    sound = {"id": "q", "vehicle": 7, "time": 1_211_097_600, "lat": 10.5, "lon": -29.5}
    odd = [None, True, 0, 0.0, 10, 10.0, -3, 2.5, 95.5, 190.5, 2**63, 2**32, "7", "x" * 257, [1]]
    changes = [{}, *({field: value} for field in [*sound, "impostors"] for value in odd)]
    values = [encode(sound | change) for change in changes]
    found = decode_plain([*values, b"", b"\xc1", encode(sound | {"payload": "x" * 70_000})])
    assert found[0] and found[-3:] == [None] * 3
    for value, plain in zip(values, found, strict=False):
        if plain:
            query, _ = decode_query(value)
            assert encode(plain) == encode(query)
            assert (plain.lat, plain.lon) == query.point() and plain.time == query.seconds("UTC", 0)
            assert query.wanted(None) == plain.impostors
