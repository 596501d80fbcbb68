"""The application: its routes, the headers on every answer, and its errors."""

import logging
from collections.abc import Mapping
from urllib.parse import quote

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, RedirectResponse
from sqlalchemy.exc import OperationalError
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.middleware.gzip import GZipMiddleware
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from planner.web import api, assets, health
from planner.web.backend import Backend
from planner.web.pages import acting, device, people, records, scheme, sign_in, tasks
from planner.web.rendering import render
from userfiles.errors import InputError

log = logging.getLogger(__name__)

ROUTERS = [module.router for module in (assets, health, api, sign_in, scheme, tasks, device, acting, records, people)]

_HEADERS = {
    "content-security-policy": "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "no-referrer",
    "cache-control": "no-store",
}


def make_app(backend: Backend) -> FastAPI:
    app = FastAPI(openapi_url=None, redirect_slashes=False)
    app.state.backend = backend
    for router in ROUTERS:
        app.include_router(router)
    for kind in (HTTPException, InputError, RequestValidationError, OperationalError, Exception):
        app.add_exception_handler(kind, _answer_error)
    app.add_middleware(GZipMiddleware, minimum_size=400, compresslevel=6)
    app.add_middleware(_RawPathAndHeaders)
    return app


class _RawPathAndHeaders:
    """Routes on the raw path, in which a name's "/" is still encoded, and adds our headers to every answer."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        if scope["type"] == "http":
            scope = {**scope, "path": scope["raw_path"].decode(errors="replace")}
            scope["method"] = "GET" if scope["method"] == "HEAD" else scope["method"]  # the server drops the body
        await self._app(scope, receive, send_with_headers)


def _answer_error(request: Request, error: Exception) -> Response:
    headers: Mapping[str, str] = {}
    match error:
        case HTTPException(status_code=404) if "endpoint" not in request.scope:
            status, message = 404, "There is no page at this address."
        case HTTPException():
            status, message, headers = error.status_code, error.detail, error.headers or {}
        case InputError():
            status, message = 422, str(error)
        case RequestValidationError():
            fault = error.errors()[0]
            status, message = 422, f"{fault['loc'][-1]}: {fault['msg']}. Correct it and try again."
        case OperationalError():
            log.error("The database does not answer: %s", error.orig)
            status, message = 503, "The service's database does not answer. Try again in a minute."
        case _:
            status, message, headers = 500, "Something went wrong. The service's log has the details.", _HEADERS
    path = request.scope["path"]
    if path.startswith(("/api/", "/metrics")) or "x-live" in request.headers:
        return JSONResponse({"error": message}, status, headers)
    if status == 401:
        wanted = f"{path}?{request.url.query}".rstrip("?") if request.method == "GET" else "/"
        return RedirectResponse("/login" + (f"?next={quote(wanted)}" if wanted != "/" else ""), 303)
    response = render(request, "error.html", status, status=status, message=message)
    response.headers.update(headers)
    return response
