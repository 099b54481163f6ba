"""Asks a process for its status. As it may send a token, it takes no proxy and no redirect."""

from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import urlsplit

import msgspec

from impostor.errors import ImpostorError, InputError
from impostor_services.runtime.status.report import Status

_TIMEOUT_S = 10.0
_MOST_BYTES = 1 << 20


class NotRunning(ImpostorError):
    """Nothing answers, though something may soon."""


def local_url(host: str, port: int) -> str:
    """How this machine reaches what listens there."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def base_url(text: str) -> str:
    """Read HOST:PORT, or the URL of a process or of its status page."""
    try:
        url = urlsplit(text if "://" in text else f"http://{text}")
        usable = url.scheme in ("http", "https") and url.hostname and url.port != 0
    except ValueError:
        usable = False
    if not (usable and text.isascii() and text.isprintable() and " " not in text):
        raise InputError("--url takes HOST:PORT, or an http:// or https:// URL")
    if url.username is not None or url.query:
        raise InputError("--url takes no password or query; put a token in IMPOSTOR_STATUS_TOKEN")
    path = url.path.rstrip("/").removesuffix("/status.json").removesuffix("/status")
    return f"{url.scheme}://{url.netloc}{path}"


def fetch(base: str, token: str | None) -> Status:
    url = urlsplit(base)
    connect = HTTPSConnection if url.scheme == "https" else HTTPConnection
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    try:
        with closing(connect(url.netloc, timeout=_TIMEOUT_S)) as connection:
            connection.request("GET", f"{url.path}/status.json", headers=headers)
            response = connection.getresponse()
            body = response.read(_MOST_BYTES)
    except OSError as error:
        raise NotRunning(f"no proxy answers at {base} ({error.strerror or error})") from None
    except (HTTPException, UnicodeError):
        raise ImpostorError(f"there is no HTTP server at {base}") from None
    if response.status == 401:
        raise InputError(f"{base} needs its token; put the same one in IMPOSTOR_STATUS_TOKEN")
    if response.status == 403:
        raise InputError(
            f"{base} shows its status only on loopback; set IMPOSTOR_STATUS_TOKEN there and here"
        )
    try:
        return msgspec.json.decode(body, type=Status)
    except (msgspec.DecodeError, ValueError, RecursionError):
        raise ImpostorError(
            f"{base} gives no status (HTTP {response.status}); "
            "give the --metrics address of a proxy of this release"
        ) from None
