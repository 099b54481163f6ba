"""`--help`, for every command and sub-command."""

import re
import shlex

import pytest
from typer.main import get_command

from impostor_services.cli import COMMANDS, application, run


def inner_commands(name):
    return getattr(get_command(application(name)).commands[name], "commands", ())


PATHS = ["", *COMMANDS, *(f"{name} {inner}" for name in COMMANDS for inner in inner_commands(name))]


def help_of(path, capsys):
    assert run([*path.split(), "--help"]) == 0
    return capsys.readouterr().out


def parse(words):
    """Raises a usage error where the real command line would. It runs nothing."""
    command = get_command(application(words[0]))
    while hasattr(command, "commands"):
        command, words = command.commands[words[0]], words[1:]
    command.make_context("impostor", words)


@pytest.mark.parametrize("path", PATHS)
def test_help_shows_no_python_type_and_no_default_in_brackets(path, capsys):
    shown = help_of(path, capsys)
    assert shown.startswith(f"Usage: impostor {path}")
    assert not re.findall(r"<(?:bool|int|float|str|path|list)\b|\[default|Default: None", shown)


@pytest.mark.parametrize("path", PATHS)
def test_help_ends_with_examples_that_the_command_line_accepts(path, capsys):
    _, examples = re.split(r"^Examples?:\n", help_of(path, capsys), flags=re.M)
    lines = [shlex.split(line, comments=True) for line in examples.replace("\\\n", "").splitlines()]
    ours = [words[1:] for words in lines if words[:1] == ["impostor"]]
    assert any(words[: len(path.split())] == path.split() for words in ours)
    for words in ours:
        if words[-1] == "--help":
            assert " ".join(words[:-1]) in PATHS
        else:
            parse(words)


@pytest.mark.parametrize("line", ["build traces.csv", "model list --all", "up --impostors many"])
def test_a_wrong_example_would_be_noticed(line):
    with pytest.raises(Exception, match=r"(?i)missing|no such option|valid"):
        parse(line.split())


def test_help_gives_what_is_required_each_default_and_a_bare_switch(capsys):
    shown = " ".join(help_of("blend", capsys).split())
    assert "Usage: impostor blend TRACES... --model MODEL --out FILE [OPTIONS]" in shown
    assert "--impostors N Impostors in each batch. Default: 10." in shown
    assert "--seed N Makes the output repeatable. Default: random." in shown
    assert "--vehicle-per-file Read each file" in shown
