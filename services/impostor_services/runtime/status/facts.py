"""What the services tell the status that no metric holds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from impostor.limits import DEFAULT_IMPOSTORS
from impostor.redis_client import Client
from impostor_services.runtime.status.report import SweepStatus


class Rebuild(NamedTuple):
    outcome: str
    on_map: int | None  # fixes counted so far
    cells: int | None  # visited by enough vehicles, in the best region


@dataclass
class Facts:
    # Where this process listens, as host and port.
    monitoring: tuple[str, int] | None = None
    http: tuple[str, int] | None = None

    client: Client | None = None
    impostors: int = DEFAULT_IMPOSTORS
    rebuild: Rebuild | None = None  # the last one
    sweep: Callable[[], SweepStatus] | None = None
