"""Each reason that the code can emit has a remedy. Those with no enum are read from the source."""

import ast
import re
from pathlib import Path

import msgspec
import pytest

from impostor.errors import Reason
from impostor.traces.faults import Drop
from impostor.wire.failures import Failure
from impostor_services import ingest
from impostor_services.gateway.settings import GatewaySettings
from impostor_services.runtime.metrics import PREFIX, Metrics
from impostor_services.runtime.settings import Settings
from impostor_services.runtime.status.remedies import NEEDS, REMEDIES
from impostor_services.runtime.status.traffic import FAULT_COUNTERS

ROOT = Path(__file__).parents[4]
SOURCES = [path for top in ("shared", "services") for path in (ROOT / top).rglob("*.py")]


@pytest.fixture(scope="module")
def emitted():
    """What a call, or an index, can be given in some place, through any variable it is held in."""
    scopes = [
        [*ast.walk(node)]
        for path in SOURCES
        if re.search(r"Unreadable\(|Rejection\(|dropped\[|ignored_rep|\.has\(", path.read_text())
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)
    ]

    def values(node, scope):
        match node:
            case ast.Constant(str(text)):
                yield text
            case ast.IfExp():
                yield from (*values(node.body, scope), *values(node.orelse, scope))
            case ast.Attribute(ast.Attribute(ast.Name("Reason"), member), "value"):
                yield Reason[member].value
            case ast.Name(name):
                for other in scope:
                    if isinstance(other, ast.Assign) and ast.unparse(other.targets[0]) == name:
                        yield from values(other.value, scope)

    def given(callee, place=0):
        found = set()
        for scope in scopes:
            for node in scope:
                if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(callee):
                    found.update(values(node.args[place], scope))
                elif isinstance(node, ast.Subscript) and ast.unparse(node.value).endswith(callee):
                    found.update(values(node.slice, scope))
        return found

    return given


def test_the_remedies_are_for_exactly_the_reasons_that_can_be_emitted(emitted):
    assert {kind: set(remedies) for kind, remedies in REMEDIES.items()} == {
        "query": set(Reason),
        "fix": set(Drop) | emitted("dropped"),
        "request": emitted("Rejection", 1),
        "call": set(Failure),
        "message": emitted("Unreadable") | ingest._OPERATORS_TO_MEND,
        "reply": emitted("ignored_replies.labels"),
    }
    assert set(NEEDS) == emitted("health.has", 1)


def test_every_counter_of_reasons_is_shown():
    labelled = {
        (f"{collector._name.removeprefix(PREFIX)}_total", label)
        for collector in vars(Metrics()).values()
        for label in getattr(collector, "_labelnames", ())
        if label in ("reason", "outcome")
    }
    no_faults = {("builds_total", "outcome"), ("cache_lookups_total", "outcome")}
    assert labelled - no_faults == {(name, label) for name, (_, label) in FAULT_COUNTERS.items()}


def test_the_remedies_name_only_real_settings():
    fields = (*msgspec.structs.fields(Settings), *msgspec.structs.fields(GatewaySettings))
    named = set(re.findall(r"IMPOSTOR_(\w+)", str(REMEDIES)))
    assert named and named <= {field.name.upper() for field in fields}
