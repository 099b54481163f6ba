import re
from pathlib import Path

import msgspec
import pytest

from impostor.errors import InputError, Reason
from impostor_services.runtime.settings import Settings, read_settings

DOCS = Path(__file__).parents[3] / "docs"


def test_a_flag_wins_over_a_variable_and_a_file_can_stand_for_one(tmp_path):
    (tmp_path / "key").write_text("a secret from a file\n")
    environ = {
        "IMPOSTOR_IMPOSTORS": "5",
        "IMPOSTOR_KAFKA": "variable:1",
        "IMPOSTOR_SEAL_STREAMS": "false",
        "IMPOSTOR_REDIS": "",
        "IMPOSTOR_SECRET_FILE": str(tmp_path / "key"),
    }
    settings = read_settings(Settings, {"kafka": "flag:1", "impostors": None}, environ)
    assert (settings.impostors, settings.kafka, settings.redis) == (5, "flag:1", None)
    assert (settings.secret, settings.seal_streams) == ("a secret from a file", False)
    assert "secret" not in repr(settings)


@pytest.mark.parametrize(
    ("environ", "message"),
    [
        ({"IMPOSTORS": "hunter2"}, "IMPOSTOR_IMPOSTORS is wrong"),
        ({"IMPOSTORS": "101"}, "<= 100"),
        ({"GENERATOR": "hunter2"}, "one of paper, persistent"),
        ({"REPLY_TIMEOUT_S": "nan"}, "IMPOSTOR_REPLY_TIMEOUT_S is wrong"),
        ({"TOPIC_ANSWERS": "hunter2 {a}"}, "IMPOSTOR_TOPIC_ANSWERS is wrong"),
        ({"TOPIC_ANSWERS": "blended-queries"}, "two topics have the same name"),
        ({"METRICS": "9464"}, "HOST:PORT"),
        ({"POSITION_MAPPING": "latitude"}, "a field mapping is"),
        ({"TIMEZONE": "Mars/Olympus"}, "time zone"),
        ({"SECRET": "hunter2", "SECRET_FILE": "key"}, "keep one"),
        ({"SECRET_FILE": "/no/such/file"}, "cannot read IMPOSTOR_SECRET_FILE"),
        ({"SECRET_FILE": "/dev/null"}, "empty file"),
    ],
)
def test_a_bad_setting_is_named_and_not_quoted(environ, message):
    with pytest.raises(InputError, match=message) as error:
        read_settings(Settings, {}, {f"IMPOSTOR_{name}": text for name, text in environ.items()})
    assert "hunter2" not in str(error.value)


def test_the_manual_lists_every_setting_with_its_default():
    rows = dict(re.findall(r"^\| `IMPOSTOR_(\w+)` \|[^|]*\|([^|]*)\|", _page("settings"), re.M))
    defaults = {field.name.upper(): field.default for field in msgspec.structs.fields(Settings)}
    assert rows.keys() == {*defaults, "STATUS_TOKEN"}
    written = {f"IMPOSTOR_{name}": text.strip(" `") for name, text in rows.items()}
    assert read_settings(Settings, {}, written) == Settings()


def test_the_manual_explains_every_error_answer():
    assert all(f"| `{reason}` |" in _page("messages") for reason in Reason)


def _page(name):
    return (DOCS / f"{name}.md").read_text()
