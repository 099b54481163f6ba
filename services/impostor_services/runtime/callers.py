"""What an HTTP request says of who sent it."""

import base64
from hashlib import sha256
from ipaddress import ip_address

from aiohttp import web


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def names_loopback(request: web.BaseRequest) -> bool:
    """A page can point a DNS name of its own at loopback, and then is not cross-origin."""
    host = request.headers.get("Host", "localhost")
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    return is_loopback(name)


def digest(token: str) -> bytes:
    return sha256(token.encode("utf-8", "replace")).digest()


def token_of(request: web.BaseRequest) -> str:
    """Clients differ in what they can send: a header, a password, or only a URL."""
    scheme, _, value = request.headers.get("Authorization", "").partition(" ")
    if scheme.lower() == "bearer":
        return value.strip()
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(value).decode().partition(":")[2]
        except ValueError:
            return ""
    return request.query.get("token") or request.query.get("key", "")
