"""The gateway's own settings, read like the other services'."""

import os
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct
from yarl import URL

from impostor.errors import InputError
from impostor.limits import MAX_CACHE_S
from impostor.wire.messages import Location, Reach
from impostor_services.gateway.access import Access
from impostor_services.gateway.escaping import BadPayload
from impostor_services.gateway.template import BodyFormat, Template
from impostor_services.runtime.callers import is_loopback
from impostor_services.runtime.settings import address, read_settings

SERVICE = "gateway"
DEFAULT_HTTP = "127.0.0.1:8080"
DEFAULT_CALL_TIMEOUT_S = 10.0
DEFAULT_BODY_BYTES = 1 << 22
# More positions than a body of the default size holds, so that only junk meets the limit.
MAX_ENTRIES = 100_000
# A timetable needs a rate even where the LBS sets none. One server of one's own keeps up with this.
DEFAULT_SWEEP_CALLS_PER_S = 100.0


class GatewaySettings(Struct, frozen=True, kw_only=True):
    """See docs/gateway.md and cache.md. `http` turns on the front and `upstream` the caller."""

    http: str | None = None
    tokens: str = ""
    vehicle_requests_per_minute: Annotated[int, Meta(ge=1)] = 12_000
    max_body_bytes: Annotated[int, Meta(ge=256, le=1 << 26)] = DEFAULT_BODY_BYTES
    rerank: str | None = None
    rerank_limit: Annotated[int, Meta(ge=1)] | None = None
    access_log: bool = False

    upstream: str | None = None
    upstream_method: str | None = None
    upstream_body: str | None = None
    upstream_body_format: BodyFormat = "json"
    upstream_headers: str = ""
    upstream_proxy: str | None = None
    upstream_timeout_s: Annotated[float, Meta(ge=0.01, le=3600)] | None = None
    upstream_max_bytes: Annotated[int, Meta(ge=1, le=850_000)] = 1 << 19
    upstream_concurrency: Annotated[int, Meta(ge=1, le=10_000)] = 512
    upstream_calls_per_s: Annotated[float, Meta(gt=0)] | None = None
    upstream_strict: bool = False

    cache_s: Annotated[float, Meta(ge=0, le=MAX_CACHE_S)] = 0.0
    cache_mb: Annotated[float, Meta(ge=0.001, le=1 << 20)] = 64.0
    sweep: str | tuple[str, ...] = ()  # payloads as JSON; a variable has one on each line
    sweep_calls_per_s: Annotated[float, Meta(ge=1e-6, le=1e6)] | None = None

    def __post_init__(self) -> None:
        has_tokens = Access(self.tokens).has_tokens
        if not is_loopback(self.address[0]) and not has_tokens:
            raise InputError(
                f"--http {self.http} is not loopback, so it needs tokens; "
                "set IMPOSTOR_TOKENS or IMPOSTOR_TOKENS_FILE"
            )
        if self.tokens and not has_tokens:
            raise InputError("IMPOSTOR_TOKENS is set but holds no token")
        self.template()
        if self.upstream_proxy and not _is_proxy(self.upstream_proxy):
            raise InputError("IMPOSTOR_UPSTREAM_PROXY must be http://HOST:PORT")
        if self.cache_s and not self.upstream:
            raise InputError("--cache needs --upstream, whose replies it keeps")
        if self.sweep:
            self._check_sweep()

    def _check_sweep(self) -> None:
        if not (self.cache_s and (template := self.template())):
            raise InputError("--sweep needs --upstream, and --cache to say how long a reply lasts")
        if not self.swept_payloads:
            raise InputError("IMPOSTOR_SWEEP is set but holds no payload")
        for number, payload in enumerate(self.swept_payloads, 1):
            try:
                early, late = (
                    [*template.calls([Location(0, 0)], time, payload, Reach(0, 0, 0))]
                    for time in (0, 1)
                )
            except BadPayload as error:
                raise InputError(f"--sweep {number} does not fit the template: {error}") from None
            if early != late:
                raise InputError("--sweep cannot serve an upstream template that holds {time}")
        if self.batch_calls_per_s is not None and self.batch_calls_per_s <= 0:
            raise InputError(
                "IMPOSTOR_SWEEP_CALLS_PER_S is a part of IMPOSTOR_UPSTREAM_CALLS_PER_S, "
                "and must be less; unset it to give a sweep the whole rate while it runs"
            )

    def __repr__(self) -> str:
        return "GatewaySettings(...)"  # it holds tokens and API keys

    @classmethod
    def load(cls, **flags: Any) -> "GatewaySettings":
        """Flags that are not None win over the environment."""
        return read_settings(cls, flags, os.environ)

    @property
    def enabled(self) -> bool:
        return bool(self.http or self.upstream)

    @property
    def swept_payloads(self) -> list[object]:
        texts = self.sweep
        if isinstance(texts, str):
            texts = tuple(filter(str.strip, texts.split("\n")))
        try:
            return [msgspec.json.decode(text) for text in texts]
        except (ValueError, RecursionError, msgspec.DecodeError):
            raise InputError(
                """--sweep takes a payload as JSON, such as '{"zoom": 14}'"""
            ) from None

    @property
    def swept_calls_per_s(self) -> float:
        return self.sweep_calls_per_s or self.upstream_calls_per_s or DEFAULT_SWEEP_CALLS_PER_S

    @property
    def batch_calls_per_s(self) -> float | None:
        """The rate limit, less any part that is set aside for the sweep."""
        aside = (self.sweep and self.sweep_calls_per_s) or 0.0
        return self.upstream_calls_per_s and self.upstream_calls_per_s - aside

    @property
    def max_entries(self) -> int:
        """In one upload of positions."""
        return max(MAX_ENTRIES, MAX_ENTRIES * self.max_body_bytes // DEFAULT_BODY_BYTES)

    @property
    def address(self) -> tuple[str, int]:
        """Where the front listens. A port with no host is on loopback."""
        text = self.http or DEFAULT_HTTP
        port = text.removeprefix(":")
        return address(f"127.0.0.1:{port}" if port.isdecimal() else text, "--http")

    def template(self) -> Template | None:
        if not self.upstream:
            return None
        return Template(
            self.upstream,
            self.upstream_method,
            self.upstream_body,
            self.upstream_body_format,
            self.upstream_headers,
        )

    def call_timeout_s(self, reply_timeout_s: float) -> float:
        """A hanging impostor call must end while the relay still waits for its batch."""
        if self.upstream_timeout_s is None:
            return min(DEFAULT_CALL_TIMEOUT_S, reply_timeout_s / 2)
        if self.upstream_timeout_s > reply_timeout_s / 2:
            raise InputError(
                "IMPOSTOR_UPSTREAM_TIMEOUT_S can be at most half of IMPOSTOR_REPLY_TIMEOUT_S, "
                f"which is {reply_timeout_s:g}"
            )
        return self.upstream_timeout_s


def _is_proxy(text: str) -> bool:
    try:
        url = URL(text)
    except ValueError:
        return False
    return url.scheme == "http" and bool(url.host)
