"""Service settings. Each comes from a flag, or `IMPOSTOR_<NAME>`, or `IMPOSTOR_<NAME>_FILE`."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import msgspec
from msgspec import Meta, Struct

from impostor.errors import InputError
from impostor.grid import Grid
from impostor.limits import DEFAULT_IMPOSTORS, MAX_IMPOSTORS
from impostor.territory.regions import Area, given_map
from impostor.territory.zones import Pin, pins_of
from impostor.wire.codec import WireFormat
from impostor.wire.feeds import FieldMapping

PREFIX = "IMPOSTOR_"
SEPARATOR = ";"  # between the values of a repeated flag
DEFAULT_METRICS = "127.0.0.1:9464"
MIN_TOKEN_CHARS = 16

Seconds = Annotated[float, Meta(ge=0.1, le=10 * 365 * 86_400)]
Name = Annotated[str, Meta(pattern=r"\A[A-Za-z0-9._-]{1,200}\Z")]
S = TypeVar("S", bound=Struct)


class Topics(NamedTuple):
    positions: str
    queries: str
    blended_queries: str
    lbs_replies: str
    answers: str
    dead_letters: str


class Settings(Struct, frozen=True, kw_only=True):
    """docs/settings.md describes each one."""

    secret: str | None = None
    data_dir: str = "impostor-data"
    model: str | None = None

    redis: str | None = None
    redis_username: str | None = None
    redis_password: str | None = None
    redis_tls_ca: str | None = None
    redis_tls_cert: str | None = None
    redis_tls_key: str | None = None
    redis_sentinel_username: str | None = None
    redis_sentinel_password: str | None = None
    embedded_memory_mb: Annotated[int, Meta(ge=16, le=1 << 24)] | None = None

    kafka: str | None = None
    kafka_protocol: Literal["PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"] = "PLAINTEXT"
    kafka_sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"
    kafka_username: str | None = None
    kafka_password: str | None = None
    kafka_tls_ca: str | None = None
    kafka_tls_cert: str | None = None
    kafka_tls_key: str | None = None
    kafka_partitions: Annotated[int, Meta(ge=1, le=4096)] = 6

    topic_positions: Name = "positions"
    topic_queries: Name = "queries"
    topic_blended_queries: Name = "blended-queries"
    topic_lbs_replies: Name = "lbs-replies"
    topic_answers: Name = "answers"
    topic_dead_letters: Name = "dead-letters"
    group_prefix: Name = "impostor"
    retention_s: Seconds = 3600.0
    session_timeout_s: Seconds = 10.0
    wire_format: WireFormat = "json"
    seal_streams: bool = True
    position_mapping: str | None = None

    impostors: Annotated[int, Meta(ge=1, le=MAX_IMPOSTORS)] = DEFAULT_IMPOSTORS
    generator: Literal["persistent", "paper"] = "persistent"
    keep_impostors_days: Annotated[float, Meta(ge=1, le=3650)] = 30.0
    reply_timeout_s: Annotated[float, Meta(ge=0.1, le=3600)] = 30.0

    rebuild_every_s: Seconds = 3600.0
    bbox: str | None = None
    timezone: str = "UTC"
    cell_size_m: float = 1000.0

    metrics: str = DEFAULT_METRICS
    log_level: Literal["info", "warning", "error"] = "info"

    def __post_init__(self) -> None:
        if len(set(self.topics)) < len(self.topics):
            raise InputError("two topics have the same name")
        if self.metrics != "off":
            address(self.metrics, "--metrics")
        if self.position_mapping:
            FieldMapping.parse(self.position_mapping)
        pins_of(self.timezone.split(SEPARATOR))

    def __repr__(self) -> str:
        return "Settings(...)"  # it holds secrets

    @classmethod
    def load(cls, **flags: Any) -> "Settings":
        """Flags that are not None win over the environment."""
        flags = {
            n: SEPARATOR.join(v) or None if isinstance(v, list) else v for n, v in flags.items()
        }
        return read_settings(cls, flags, os.environ)

    @property
    def map(self) -> tuple[Grid, Area | None]:
        return given_map(self.bbox.split(SEPARATOR) if self.bbox else (), self.cell_size_m)

    @property
    def pins(self) -> list[Pin]:
        """The first one's zone is also that of times with no offset."""
        return pins_of(self.timezone.split(SEPARATOR), self.map[1])

    @property
    def topics(self) -> Topics:
        return Topics(*(getattr(self, f"topic_{name}") for name in Topics._fields))

    @property
    def retention(self) -> dict[str, float]:
        """Seconds that each topic keeps a message. Dead letters hold nothing personal."""
        kept = dict.fromkeys(self.topics, self.retention_s)
        return kept | {self.topic_dead_letters: 7 * 86_400}


def read_settings(kind: type[S], flags: Mapping[str, Any], environ: Mapping[str, str]) -> S:
    """Fill a struct from flags and variables. No error quotes a value, which may be a secret."""
    values = {}
    for field in msgspec.structs.fields(kind):
        variable = PREFIX + field.name.upper()
        value = flags.get(field.name)
        flag = "--" + field.name.removesuffix("_s").removesuffix("_m").replace("_", "-")
        source = variable if value is None else flag
        if value is None and (value := _variable(variable, environ)) is None:
            continue
        try:
            plain = str(value) if isinstance(value, Path) else value
            values[field.name] = msgspec.convert(plain, field.type, strict=False)
        except msgspec.ValidationError as error:
            choices = getattr(msgspec.inspect.type_info(field.type), "values", None)
            problem = f"must be one of {', '.join(choices)}" if choices else f"is wrong: {error}"
            raise InputError(f"{source} {problem}") from None
    return kind(**values)


def status_token() -> str | None:
    """It is apart from `Settings`, as `impostor status --url` reads no other setting."""
    name = f"{PREFIX}STATUS_TOKEN"
    token = _variable(name, os.environ)
    if token and not re.fullmatch(f"[!-~]{{{MIN_TOKEN_CHARS},}}", token):
        raise InputError(f"{name} takes {MIN_TOKEN_CHARS} or more ASCII characters, with no space")
    return token


def _variable(name: str, environ: Mapping[str, str]) -> str | None:
    text, path = environ.get(name), environ.get(f"{name}_FILE")
    if not path:
        return text or None
    if text:
        raise InputError(f"both {name} and {name}_FILE are set; keep one")
    try:
        text = Path(path).read_text(encoding="utf-8").strip()
    except OSError as error:
        raise InputError(f"cannot read {name}_FILE: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{name}_FILE must hold UTF-8 text") from None
    if not text:
        raise InputError(f"{name}_FILE names an empty file")
    return text


def address(text: str, flag: str) -> tuple[str, int]:
    """Read HOST:PORT."""
    host, _, port = text.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 65_536):
        raise InputError(f"{flag} takes HOST:PORT, not {text!r}")
    return host.strip("[]"), int(port)
