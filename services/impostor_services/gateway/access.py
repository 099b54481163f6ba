"""Who may call the front, and for which vehicles."""

from typing import NamedTuple

from aiohttp import web

from impostor.errors import InputError
from impostor_services.runtime.callers import digest, names_loopback, token_of
from impostor_services.runtime.settings import MIN_TOKEN_CHARS


class Rejection(Exception):
    """A request is turned away with `status`. `detail` holds nothing that the caller sent."""

    def __init__(self, status: int, error: str, detail: str, retry_s: float = 0.0) -> None:
        super().__init__(error)
        self.status = status
        self.error = error
        self.detail = detail
        self.retry_s = retry_s


class Grant(NamedTuple):
    vehicle: str | None  # None for the whole fleet

    def check(self, vehicle: str) -> None:
        if self.vehicle not in (None, vehicle):
            raise Rejection(403, "forbidden", "this token is tied to another vehicle")


class Access:
    """Checks tokens. With none, it lets in programs on this machine but no foreign web page."""

    def __init__(self, tokens: str) -> None:
        """`tokens` has one on each line, followed by a vehicle if it is tied to one."""
        # Looked up by digest, so the time taken says nothing about a token's first characters.
        self._grants: dict[bytes, Grant] = {}
        for number, line in enumerate(tokens.splitlines(), 1):
            words = line.strip().split(maxsplit=1)
            if not words or words[0].startswith("#"):
                continue
            if len(words[0]) < MIN_TOKEN_CHARS:
                raise InputError(
                    f"the token on line {number} is shorter than {MIN_TOKEN_CHARS} characters"
                )
            if digest(words[0]) in self._grants:
                raise InputError(f"the token on line {number} is listed twice")
            self._grants[digest(words[0])] = Grant(words[1] if words[1:] else None)

    @property
    def has_tokens(self) -> bool:
        return bool(self._grants)

    def grant(self, request: web.BaseRequest) -> Grant:
        if not self._grants:
            if not _is_local(request):
                detail = "without tokens, only programs on this machine that name it may call"
                raise Rejection(403, "forbidden", detail)
            return Grant(None)
        grant = self._grants.get(digest(token_of(request)))
        if grant is None:
            raise Rejection(401, "unauthorized", "a valid token is needed")
        return grant


def _is_local(request: web.BaseRequest) -> bool:
    own = f"http://{request.headers.get('Host', 'localhost')}"
    return (
        names_loopback(request)
        and request.headers.get("Origin", own) == own
        and f"{request.headers.get('Referer', own)}/".startswith(f"{own}/")
        and request.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
    )
