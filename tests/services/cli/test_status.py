"""`impostor status`, and the line that `up` prints, as a user meets them."""

import json
import os
import shlex
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest
from tests.services.gateway.recording_lbs import RecordingLbs
from tests.services.proxy import BBOX, model_file
from tests.support.servers import Process, free_port, wait_until

from impostor_services.cli import run
from impostor_services.local.whereabouts import Whereabouts, find, posted
from impostor_services.runtime.status.report import Problem, Status
from impostor_services.runtime.status.terminal import text

UP = sys.executable, "-m", "impostor_services", "up", "--generator", "paper"
ANY_PORT = "127.0.0.1:0"


@pytest.fixture(autouse=True)
def _own_folder_and_no_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("IMPOSTOR_")]:
        monkeypatch.delenv(name)
    # The default port may be another program's.
    monkeypatch.setenv("IMPOSTOR_METRICS", f"127.0.0.1:{free_port()}")


@pytest.fixture
def status(capsys):
    def command(*words, exits=0):
        assert run(["status", *map(str, words)]) == exits, capsys.readouterr().err
        out, err = capsys.readouterr()
        return err if exits else out

    return command


@contextmanager
def up(*flags, **variables):
    command, env = [*UP, "--metrics", ANY_PORT, *flags], os.environ | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=env, text=True, **pipes) as child:
        try:
            yield child
        finally:
            child.terminate()


def tried(line):
    command = shlex.split(line.partition("Try: ")[2])
    env = os.environ | {"no_proxy": "*"}
    return subprocess.run(command, capture_output=True, check=True, text=True, env=env).stdout


def test_up_is_awaited_and_found_and_its_example_works(status, tmp_path, monkeypatch):
    (tmp_path / "m").write_bytes(model_file().file)
    with (
        RecordingLbs() as lbs,
        up("--model", "m", "--http", ANY_PORT, "--upstream", lbs.template) as child,
    ):
        assert status("--wait").startswith("Ready.")
        line = child.stdout.readline()
        assert line.startswith("impostor is ready.") and "result" in json.loads(tried(line))
        figures = json.loads(status("--json"))
        assert (figures["queries_per_minute"], figures["calls_per_query"]) == (1, 11)
        assert {"http": 1, "call": 11}.items() <= {
            w["of"]: w["count"] for w in figures["latency"]
        }.items()

        page = line.partition("Status page: ")[2].split()[0]
        assert "11.00 LBS calls per query" in status("--url", page)
        assert "no proxy is running in elsewhere" in status("--data-dir", "elsewhere", exits=1)
        with monkeypatch.context() as inside_a_container:
            inside_a_container.setenv("IMPOSTOR_METRICS", f"0.0.0.0:{page.split(':')[2][:-7]}")
            inside_a_container.chdir(tmp_path / "impostor-data")
            assert page in status()
        child.kill()
        assert child.stdout.read() == ""
        child.wait()
        assert "the last one was killed" in status(exits=1)


def test_a_sweep_with_a_token_for_its_status_needs_no_flag_but_its_directory(status):
    token, home = "a-token-of-the-status", "my data"
    with RecordingLbs() as lbs:
        flags = "--upstream", lbs.template, "--cache", "3600", "--sweep", "{}", f"--bbox={BBOX}"
        with up("--data-dir", home, *flags, IMPOSTOR_STATUS_TOKEN=token) as child:
            line = child.stdout.readline()
            assert tried(line).startswith("Ready.")
            wait_until(lambda: "144 of 144 replies" in status("--data-dir", home), "the sweep")
            page = line.partition("Status page: ")[2].split()[0]
            assert "IMPOSTOR_STATUS_TOKEN" in status("--url", page, exits=1)
        assert f"no proxy is running in {home};" in status("--data-dir", home, exits=1)
        assert "gives no status" in status("--url", lbs.url, exits=1)


def test_with_no_model_the_wait_ends_and_a_shared_log_stays_json(status, tmp_path):
    with Process([*UP, "--metrics", ANY_PORT], tmp_path / "up.log") as process:
        shown = status("--wait", "--data-dir", "impostor-data")
        assert shown.startswith("Not ready: learning a model") and "0 have come" in shown
        wait_until(lambda: '"learning"' in process.output(), "the line")
        lines = {line["event"]: line for line in map(json.loads, process.output().splitlines())}
        assert lines["learning"]["status_page"] in shown


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "no proxy is running in impostor-data or at http://127.0.0.1:"),
        ("--wait --timeout 0 --data-dir d", "not ready after 0 s: no proxy is running in d"),
        ("--wait --timeout nan", "--timeout"),
        ("--url ftp://127.0.0.1", "--url takes"),
        ("--url 127.0.0.1:port", "--url takes"),
        ("--url http://user:hunter2@127.0.0.1:1", "no password"),
        ("--url 127.0.0.1:1 --data-dir d", "not both"),
    ],
)
def test_a_failure_is_one_line_that_names_its_cause(status, line, cause):
    [message] = status(*line.split(), exits=1).splitlines()
    assert cause in message and "hunter2" not in message


def test_an_up_with_no_address_says_why(status, tmp_path):
    with posted(tmp_path, Whereabouts()):
        assert "still starting" in status("--data-dir", tmp_path, exits=1)
        with posted(tmp_path, Whereabouts(off=True)):
            assert "--metrics off" in status("--wait", "--data-dir", tmp_path, exits=1)


def test_the_wait_ends_early_for_an_up_that_failed_but_not_for_a_slow_one(
    status, tmp_path, monkeypatch
):
    monkeypatch.setattr("impostor_services.cli.status._ABSENT_S", 0.1)
    assert run(["up", "--model", "missing", "--data-dir", "d"]) == 1
    assert "`up` has exited" in status("--wait", "--data-dir", "d", exits=1)
    assert not (tmp_path / "d").exists()
    with posted(tmp_path / "d", Whereabouts()):
        waited = status("--wait", "--timeout", 0.4, "--data-dir", "d", exits=1)
    assert "not ready after 0.4 s" in waited


def test_an_up_shows_itself_before_its_slow_imports():
    script = """if True:
        import sys, impostor_services.cli as cli, impostor_services.local.whereabouts as where
        where.posted = lambda *_: sys.exit(" ".join(sys.modules))
        cli.run(["up"])
    """
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    assert "impostor_services.cli.up" in loaded.split()
    assert not {"numba", "redis", "aiohttp", "aiokafka"} & set(loaded.split())


def test_of_two_ups_in_one_directory_whichever_remains_is_found(tmp_path):
    home = tmp_path / "new"
    with ExitStack() as first:
        first.enter_context(posted(home, Whereabouts("first")))
        with posted(home, Whereabouts("one that fails to start")):
            assert find(home) == ("first", None)
        assert find(home) == ("first", None)
        with posted(home, Whereabouts()), posted(home, Whereabouts("second")):
            first.close()
            assert find(home) == ("second", None)


def test_no_stale_file_and_no_empty_directory_is_left(tmp_path):
    (tmp_path / "status-1-1.json").write_text('{"url": "of one that was killed"}')
    with posted(tmp_path, Whereabouts("alive")), posted(tmp_path / "new", Whereabouts()):
        assert find(tmp_path) == ("alive", None)
    assert list(tmp_path.iterdir()) == []


def test_a_sweeps_example_works_and_its_calls_are_not_put_down_to_queries(status):
    with RecordingLbs() as lbs:
        flags = "--upstream", lbs.template, "--cache", "3600", "--sweep", "{}", f"--bbox={BBOX}"
        with up("--http", ANY_PORT, *flags) as child:
            line = child.stdout.readline()
            wait_until(lambda: "144 of 144 replies" in status(), "the sweep")
            assert "result" in json.loads(tried(line))
            figures = json.loads(status("--json"))
            assert (figures["calls_per_query"], figures["sweep"]["calls"]) == (0, 144)
            assert "Swept queries need no model" in " ".join(status().split())


def test_a_servers_text_cannot_steer_the_terminal():
    problems = [Problem("\x1b[2J", "\x9b0m")]
    sent = Status(ready=False, state="unready", services=["\x07"], uptime_s=1, problems=problems)
    assert text(sent, "", 80).replace("\n", "").isprintable()


def test_it_loads_nothing_heavy():
    script = "import sys, impostor_services.cli as c; c.run(['status']); print(*sys.modules)"
    shown = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert "impostor_services.runtime.status.client" in shown
    assert not {"numba", "redis", "aiohttp", "aiokafka"} & set(shown.split())
