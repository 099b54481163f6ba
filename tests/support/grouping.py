"""A pytest plugin that says which tests share a process under `make test`, and which start first.

Each process sets up its own fixtures. So all tests on the shared Kafka broker go to one process, in
order, as do all that read the shared evaluation. Every other file stays whole.
"""

import pytest

_BROKERS = {"kafka_bootstrap", "local_broker"}
# The long groups start first, so that no process is left alone with one at the end.
_LONGEST_FIRST = [
    "kafka",
    "evaluated",
    "evaluation.test_real_traces",
    "operations.test_compose",
    "operations.test_wheel",
    "bench.test_command",
    "services.test_real_traces",
    "files.test_real_data",
    "persistent.test_generator",
    "cli.test_services",
    "deployment.test_kafka_security",
    "tests.test_tutorial",
]


def _uses_broker(item):
    # A fixture that is parametrised over the buses asks for its broker too late to be listed.
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    on_kafka = any(isinstance(value, str) and value == "kafka" for value in parameters)
    return on_kafka or not _BROKERS.isdisjoint(item.fixturenames)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    group_of = {item.path: f"{item.path.parent.name}.{item.path.stem}" for item in items}
    group_of |= {item.path: "evaluated" for item in items if "evaluated" in item.fixturenames}
    group_of |= {item.path: "kafka" for item in items if _uses_broker(item)}
    for item in items:
        item.add_marker(pytest.mark.xdist_group(group_of[item.path]))
    rank = {group: at for at, group in enumerate(_LONGEST_FIRST)}
    items.sort(key=lambda item: rank.get(group_of[item.path], len(rank)))
