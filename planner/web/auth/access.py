"""Who is asking, and what they may do. A route gets at a scheme only through Viewer, Operator or Admin."""

import hmac
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Concatenate, ParamSpec, TypeVar
from urllib.parse import parse_qsl

from fastapi import Depends, HTTPException, Request, Response
from sqlalchemy import Connection

from planner.monitoring.locale import Locale
from planner.monitoring.snapshot import Snapshot
from planner.service.site import Site
from planner.web.auth import accounts, credentials
from planner.web.auth.accounts import Person, Role
from planner.web.auth.credentials import Kind
from planner.web.backend import Backend

P = ParamSpec("P")
T = TypeVar("T")

COOKIE = "tankwise"
_MAX_BODY_BYTES = 16_384


@dataclass(frozen=True)
class Access:
    """One request, by a person who has a role in the scheme that it names."""

    request: Request
    backend: Backend
    person: Person
    site: Site
    role: Role

    @cached_property
    def snapshot(self) -> Snapshot:
        return self.backend.snapshots.take(self.site.id, self.backend.now_s())

    @cached_property
    def locale(self) -> Locale:
        return Locale(self.backend.now_s(), self.site.scheme.timezone)

    def run(self, query: Callable[Concatenate[Connection, str, P], T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Calls `query(connection, scheme, ...)` for this scheme, in a transaction of its own."""
        with self.backend.engine.database.begin() as connection:
            return query(connection, self.site.id, *args, **kwargs)


def backend_of(request: Request) -> Backend:
    backend: Backend = request.app.state.backend
    return backend


def csrf_token(cookie: str) -> str:
    """Another site can read neither the cookie nor a page, so it cannot know this."""
    return credentials.digest(f"csrf {cookie}")[:32]


def set_cookie(request: Request, response: Response, secret: str) -> None:
    is_secure = request.url.scheme == "https"
    response.set_cookie(COOKIE, secret, credentials.LIFE_S[Kind.SESSION], secure=is_secure, httponly=True)


async def _body(request: Request) -> bytes:
    body = b""
    async for chunk in request.stream():
        if len(body := body + chunk) > _MAX_BODY_BYTES:
            raise HTTPException(413, f"A request may have at most {_MAX_BODY_BYTES:,} bytes.")
    return body


Body = Annotated[bytes, Depends(_body)]


def _form(request: Request, body: Body) -> dict[str, str]:
    """The fields that were filled in. No route can read a form that did not come from one of our pages."""
    fields = dict(parse_qsl(body.decode(errors="replace")))
    cookie, given = request.cookies.get(COOKIE), fields.pop("csrf", "")
    is_from_elsewhere = request.headers.get("sec-fetch-site") in ("cross-site", "same-site")
    if is_from_elsewhere or not cookie or not hmac.compare_digest(given.encode(), csrf_token(cookie).encode()):
        raise HTTPException(403, "That form is out of date, or is from another site. Load the page again.")
    return fields


Form = Annotated[dict[str, str], Depends(_form)]


def _person(request: Request) -> Person:
    """A browser sends its cookie unasked, so the API takes only a token for a change."""
    method, _, token = request.headers.get("authorization", "").partition(" ")
    if method.lower() == "bearer":
        secret, kind = token.strip(), Kind.TOKEN
    elif request.method != "GET" and request.scope["path"].startswith("/api/"):
        secret, kind = "", Kind.TOKEN
    else:
        secret, kind = request.cookies.get(COOKIE, ""), Kind.SESSION
    with backend_of(request).engine.database.begin() as connection:
        if name := credentials.holder(connection, secret, kind):
            return accounts.person(connection, name)
    remedy = "Send `Authorization: Bearer TOKEN`, with a token from `tankwise user token`."
    raise HTTPException(401, remedy, {"WWW-Authenticate": "Bearer"})


SignedIn = Annotated[Person, Depends(_person)]


def _with_role(min_role: Role) -> Callable[..., Access]:
    def access(request: Request, scheme: str, person: SignedIn) -> Access:
        backend = backend_of(request)
        site, role = backend.engine.sites.get(scheme), person.role_in(scheme)
        if site is None or role is None:
            raise HTTPException(404, "There is no such scheme, or you have no role in it.")
        if not role.includes(min_role):
            raise HTTPException(403, f"That needs the role of {min_role}, and yours is {role}. Ask the scheme's admin.")
        return Access(request, backend, person, site, role)

    return access


Viewer = Annotated[Access, Depends(_with_role(Role.VIEWER))]
Operator = Annotated[Access, Depends(_with_role(Role.OPERATOR))]
Admin = Annotated[Access, Depends(_with_role(Role.ADMIN))]
