"""A scheme's admin gives and takes roles in it. They cannot touch a password, which may open other schemes too."""

from fastapi import APIRouter, Response
from fastapi.responses import RedirectResponse

from planner.monitoring.alarms.store import log_event
from planner.web import phrases
from planner.web.auth import accounts, credentials
from planner.web.auth.access import Access, Admin, Form
from planner.web.auth.accounts import Role
from planner.web.links import SCHEME, scheme_path
from planner.web.rendering import render_scheme
from userfiles.errors import InputError

router = APIRouter()

_ROLES: dict[str | None, Role | None] = {"none": None, **{role.value: role for role in Role}}


@router.get(f"{SCHEME}/people")
def people_page(access: Admin) -> Response:
    return _page(access)


@router.post(f"{SCHEME}/people")
def change_role(access: Admin, form: Form) -> Response:
    try:
        name = accounts.user_name(form.get("name", ""))
        secret = _change(access, name, form.get("role"), is_new=form.get("who") == "new")
    except InputError as error:
        return _page(access, 422, error=error, form=form)
    if secret is None:
        return RedirectResponse(scheme_path(access.site.id, "people"), 303)
    site = access.backend.settings.url or str(access.request.base_url).rstrip("/")
    return _page(access, invitation=(name, f"{site}/welcome/{secret}"))


def _change(access: Access, name: str, role_name: str | None, *, is_new: bool) -> str | None:
    """For a new person, the secret of their invitation."""
    if role_name not in _ROLES or (is_new and role_name == "none"):
        raise InputError("role", "there is no such role", "Choose viewer, operator or admin.")
    if name == access.person.name:
        raise InputError("name", "you cannot change your own role", "Ask another admin.")
    scheme, actor, role = access.site.id, access.person.name, _ROLES[role_name]
    with access.backend.engine.database.begin() as connection:
        if is_new:
            accounts.add_user(connection, name)
        accounts.set_role(connection, name, scheme, role)
        phrase = (phrases.ROLE_GIVEN if role else phrases.ROLE_TAKEN)(actor=actor, name=name, role=role)
        log_event(connection, scheme, access.locale, phrase, kind="action", code="role", actor=actor)
        return credentials.issue(connection, name, credentials.Kind.INVITATION) if is_new else None


def _page(access: Access, code: int = 200, invitation: tuple[str, str] | None = None, **values: object) -> Response:
    people = access.run(accounts.people)
    return render_scheme(access, "people.html", code, people=people, invitation=invitation, **values)
