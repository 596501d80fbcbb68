"""Signing in and out, and choosing a password."""

import re
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import RedirectResponse

from planner.web.auth import accounts, attempts, credentials
from planner.web.auth.access import COOKIE, Form, SignedIn, backend_of, csrf_token, set_cookie
from planner.web.auth.credentials import Kind
from planner.web.links import scheme_path
from planner.web.rendering import render
from userfiles.errors import InputError

router = APIRouter()

_SPENT = "This link has been used, or is out of date. Ask for a new one."


@router.get("/login")
def login_page(request: Request, wanted: Annotated[str, Query(alias="next")] = "") -> Response:
    return _with_cookie(request, "login.html", form={"next": wanted})


@router.post("/login")
def login(request: Request, form: Form) -> Response:
    try:
        name = accounts.user_name(form.get("name", ""))
        _check_password(request, name, form.get("password", ""))
    except InputError:
        return render(request, "login.html", 401, form=form, error="The name or the password is wrong.")
    return _open_session(request, name, form.get("next", ""))


@router.post("/logout")
def logout(request: Request, _person: SignedIn, _form: Form) -> Response:
    with backend_of(request).engine.database.begin() as connection:
        credentials.end(connection, request.cookies[COOKIE])
    response = RedirectResponse("/login", 303)
    response.delete_cookie(COOKIE)
    return response


@router.get("/enter/{secret}")
def enter_as_guest(request: Request, secret: str) -> Response:
    return _open_session(request, _holder(request, secret, Kind.GUEST))


@router.get("/welcome/{secret}")
def invitation_page(request: Request, secret: str) -> Response:
    """Looking does not use it up, as a messaging app looks at every link."""
    return _with_cookie(request, "welcome.html", name=_holder(request, secret, Kind.INVITATION))


@router.post("/welcome/{secret}")
def accept_invitation(request: Request, secret: str, form: Form) -> Response:
    name = _holder(request, secret, Kind.INVITATION)
    try:
        password_hash = _new_password(form)
    except InputError as error:
        return render(request, "welcome.html", 422, name=name, error=error)
    with backend_of(request).engine.database.begin() as connection:
        if not credentials.end(connection, secret):
            raise HTTPException(404, _SPENT)
        accounts.set_password(connection, name, password_hash)
    return _open_session(request, name)


@router.get("/account")
def account_page(request: Request, person: SignedIn, changed: bool = False) -> Response:
    return render(request, "account.html", person=person, is_changed=changed)


@router.post("/account")
def change_password(request: Request, person: SignedIn, form: Form) -> Response:
    try:
        _check_password(request, person.name, form.get("old", ""))
        password_hash = _new_password(form)
    except InputError as error:
        return render(request, "account.html", 422, person=person, is_changed=False, error=error)
    with backend_of(request).engine.database.begin() as connection:
        accounts.set_password(connection, person.name, password_hash)
    return _open_session(request, person.name, "/account?changed=1")


def _check_password(request: Request, name: str, password: str) -> None:
    address = request.client.host if request.client else ""
    if not attempts.is_right(backend_of(request).engine.database, name, password, address):
        raise InputError("present password", "it is wrong", "Type it again.")


def _new_password(form: Form) -> str:
    if form.get("password") != form.get("again"):
        raise InputError("password", "the two differ", "Type the same one twice.")
    return accounts.hashed(form.get("password", ""))


def _holder(request: Request, secret: str, kind: Kind) -> str:
    with backend_of(request).engine.database.begin() as connection:
        if name := credentials.holder(connection, secret, kind):
            return name
    raise HTTPException(404, _SPENT)


def _with_cookie(request: Request, template: str, **values: object) -> Response:
    """A form needs a cookie to be tied to, even before there is a session."""
    cookie = request.cookies.get(COOKIE) or credentials.new_secret()
    response = render(request, template, csrf=csrf_token(cookie), **values)
    if not request.cookies.get(COOKIE):
        set_cookie(request, response, cookie)
    return response


def _open_session(request: Request, name: str, wanted: str = "") -> Response:
    """Always under a new cookie. Someone with one scheme goes straight to it."""
    engine = backend_of(request).engine
    with engine.database.begin() as connection:
        secret, person = credentials.issue(connection, name, Kind.SESSION), accounts.person(connection, name)
    if not re.fullmatch(r"/\w[\w/%.~?=&-]*", wanted, re.ASCII):
        schemes = [scheme for scheme in engine.sites if person.role_in(scheme)]
        wanted = scheme_path(schemes[0]) if len(schemes) == 1 else "/"
    response = RedirectResponse(wanted, 303)
    set_cookie(request, response, secret)
    return response
