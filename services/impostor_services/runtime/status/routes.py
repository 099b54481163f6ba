"""The status's routes, and who may see them."""

from hmac import compare_digest

import msgspec
from aiohttp import web

from impostor_services.runtime.callers import digest, is_loopback, names_loopback, token_of
from impostor_services.runtime.status.observer import Observer
from impostor_services.runtime.status.page import POLICY, page

_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": POLICY,
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def status_routes(observer: Observer, token: str | None) -> list[web.RouteDef]:
    async def as_page(request: web.Request) -> web.Response:
        _admit(request, token)
        html = page(await observer.status())
        return web.Response(text=html, content_type="text/html", headers=_HEADERS)

    async def as_json(request: web.Request) -> web.Response:
        _admit(request, token)
        body = msgspec.json.encode(await observer.status())
        return web.Response(body=body, content_type="application/json", headers=_HEADERS)

    return [web.get("/", as_page), web.get("/status", as_page), web.get("/status.json", as_json)]


def _admit(request: web.Request, token: str | None) -> None:
    """The port may be open to a network for the metrics' sake, so each request is judged."""
    if token is None:
        relayed = "Forwarded" in request.headers or "X-Forwarded-For" in request.headers
        if relayed or not (is_loopback(request.remote or "") and names_loopback(request)):
            text = "The status is served only on loopback, unless IMPOSTOR_STATUS_TOKEN is set.\n"
            raise web.HTTPForbidden(text=text, headers=_HEADERS)
    elif not compare_digest(digest(token_of(request)), digest(token)):
        raise web.HTTPUnauthorized(
            text="The status needs IMPOSTOR_STATUS_TOKEN, as a bearer token or as the password.\n",
            headers=_HEADERS | {"WWW-Authenticate": 'Basic realm="impostor status"'},
        )
