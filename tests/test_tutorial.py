"""Runs the commands of the README and the tutorial as printed, but on free ports."""

import json
import os
import re
import shutil
import signal
import subprocess
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest
from tests.conftest import unavailable
from tests.support.servers import free_port

ROOT = Path(__file__).parents[1]
END_OF_BLOCK = "\n-- end of a block --\n"
# Installing is tested in operations/test_wheel.py, and the demo by its own tests.
NOT_RUN = "pip install"

pytestmark = pytest.mark.timeout(300)


def follow(page, folder, then):
    """What each block of commands printed. Checks any JSON that the page shows after one."""
    text = (ROOT / page).read_text()
    ports = {port: str(free_port()) for port in ("8080", "8088")}
    blocks = re.findall(r"```sh\n(.*?)```\n(?:\n```json\n(.*?)```)?", text, re.S)
    blocks = [(commands, shown) for commands, shown in blocks if NOT_RUN not in commands]
    script = f"printf %s '{END_OF_BLOCK}'\n".join([*(commands for commands, _ in blocks), then])
    script = re.sub(r"\b808[08]\b", lambda port: ports[port[0]], script)
    environment = {k: v for k, v in os.environ.items() if not k.startswith("IMPOSTOR_")} | {
        "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"],
        "IMPOSTOR_METRICS": f"127.0.0.1:{free_port()}",
        "no_proxy": "127.0.0.1",
    }
    out, log = folder / "stdout", folder / "stderr"
    with out.open("w") as stdout, log.open("w") as stderr:
        shell = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=folder,
            env=environment,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
        )
    try:
        assert shell.wait(240) == 0, out.read_text() + log.read_text()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
    printed = out.read_text().split(END_OF_BLOCK)[:-1]
    for (_, shown), output in zip(blocks, printed, strict=True):
        if shown:
            assert json.loads(output.splitlines()[-1]) == json.loads(shown)
    return {commands: output for (commands, _), output in zip(blocks, printed, strict=True)}


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """Both pages at once, as each spends much of its time waiting for a server."""
    if not shutil.which("curl"):
        unavailable("curl is not on PATH")
    free_port()  # claims this process's ports before the threads can race to
    with ThreadPoolExecutor() as pool:
        yield {
            page: pool.submit(follow, page, tmp_path_factory.mktemp("page"), then)
            for page, then in (("README.md", "kill %1 %2; wait"), ("docs/tutorial.md", ""))
        }


def printed_by(command, printed):
    [output] = [output for commands, output in printed.items() if command in commands]
    return output


def points(output):
    return re.findall("The LBS was asked about (.*)", output)


def test_the_readme_gives_the_answer_that_it_shows(followed):
    printed = followed["README.md"].result()
    assert len(set(points(printed_by("impostor up", printed)))) == 11


def test_the_tutorial_does_what_it_says(followed):
    printed = followed["docs/tutorial.md"].result()

    batch = points(printed_by("cat lbs.log", printed))
    assert len(set(batch)) == 11
    assert "10.0495, -29.9406" in batch
    assert "10.0512, -29.9432" not in batch

    replay = printed_by("impostor replay", printed)
    assert "1,200 results" in replay
    assert 144 < int(re.search(r"(\d+) lbs.log", replay)[1]) < 300
