"""Fills templates. An open page asks again with the digests of its live parts, and gets only those that changed."""

import time
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from jinja2 import Environment, PackageLoader, StrictUndefined, pass_context
from jinja2.runtime import Context
from markupsafe import Markup

from planner.monitoring.locale import Locale
from planner.reports.charts import bar, legend
from planner.reports.page import figures
from planner.web import phrases
from planner.web.assets import ASSET_PATHS
from planner.web.auth.access import COOKIE, Access, backend_of, csrf_token
from planner.web.auth.accounts import Role
from planner.web.links import scheme_path
from userfiles.phrase import Phrase
from userfiles.words import amount_text, count_text, duration_text, listing

_PENDING_REFRESH_S = 3.0


def _age(seconds: float) -> Phrase:
    minutes = int(seconds // 60)
    if minutes < 120:
        return phrases.MINUTES_AGO(count=minutes) if minutes > 1 else phrases.JUST_NOW()
    return phrases.HOURS_AGO(count=minutes // 60) if minutes < 48 * 60 else phrases.DAYS_AGO(count=minutes // 1440)


@pass_context
def _worded(context: Context, value: object) -> object:
    """Every value that a template prints passes through this, so a template prints a phrase like any text."""
    return context["locale"].words(value) if isinstance(value, Phrase) else value


def _or_dash(text_of: Callable[[float], str]) -> Callable[[float | None], str]:
    return lambda value: "\u2013" if value is None else text_of(value)


_TEMPLATES = Environment(
    loader=PackageLoader("planner.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
    finalize=_worded,
)
_TEMPLATES.globals |= {"assets": ASSET_PATHS, "scheme_path": scheme_path, "phrases": phrases}
_TEMPLATES.globals |= {"bar": bar, "figures": figures}
_TEMPLATES.globals["legend"] = lambda **keys: legend((words, key) for key, words in keys.items() if words)
_TEMPLATES.filters |= {
    "amount": _or_dash(amount_text),
    "percent": _or_dash("{:.0%}".format),
    "duration": duration_text,
    "count": count_text,
    "listing": listing,
    "worded": _worded,
}


def render(request: Request, template: str, code: int = 200, /, **values: Any) -> Response:
    """A page with the value `is_pending` shows something pending, and so asks for changes sooner."""
    held, changed = request.headers.get("x-live"), dict[str, str]()

    def live(name: str, caller: Callable[[], str]) -> Markup:
        content = caller()
        mark = f"{name}.{zlib.crc32(content.encode()):x}"
        part = Markup('<div id="{}" data-live="{}">{}</div>').format(name, mark, content)
        if held is not None and mark not in held.split():
            changed[name] = part
        return part

    backend = backend_of(request)
    refresh_s = min(backend.refresh_s, _PENDING_REFRESH_S) if values.get("is_pending") else backend.refresh_s
    csrf = csrf_token(request.cookies.get(COOKIE, ""))
    common = {"live": live, "csrf": csrf, "refresh_s": refresh_s, "person": None, "error": None, "form": {}}
    html = _TEMPLATES.get_template(template).render(common | {"locale": Locale(backend.now_s())} | values)
    if values.get("person"):
        backend.page_shown_s = time.monotonic()
    if held is not None:
        return JSONResponse({"parts": changed, "refresh_s": refresh_s}, code)
    return HTMLResponse(html, code)


def render_scheme(access: Access, template: str, code: int = 200, /, **values: Any) -> Response:
    scheme, now_s = access.site.scheme, access.locale.now_s
    common = {
        "person": access.person,
        "scheme": scheme,
        "now_s": now_s,
        "here": partial(scheme_path, scheme.name),
        "locale": access.locale,
        "when": access.locale.when,
        "ago": lambda time_s: access.locale.words(_age(now_s - time_s)),
        "may_act": access.role.includes(Role.OPERATOR),
        "is_admin": access.role.includes(Role.ADMIN),
    }
    return render(access.request, template, code, **(common | values))
