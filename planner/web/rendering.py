"""Fills templates. An open page asks again with the digests of its live parts, and gets only those that changed."""

import time
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

from fastapi import Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from planner.monitoring.snapshot import when_text
from planner.reports.charts import bar
from planner.reports.page import figures
from planner.web.assets import ASSET_PATHS
from planner.web.auth.access import COOKIE, Visit, backend_of, csrf_token
from planner.web.auth.accounts import Role
from planner.web.links import scheme_path
from userfiles.words import amount_text, count_text, duration_text, listing

_HURRIED_REFRESH_S = 3.0


def age_text(seconds: float) -> str:
    if seconds < 120:
        return "just now"
    if seconds < 2 * 3600:
        return f"{seconds // 60:.0f} min ago"
    return f"{seconds // 3600:.0f} h ago" if seconds < 48 * 3600 else f"{seconds // 86_400:.0f} days ago"


def _or_dash(text_of: Callable[[float], str]) -> Callable[[float | None], str]:
    return lambda value: "\u2013" if value is None else text_of(value)


_TEMPLATES = Environment(
    loader=PackageLoader("planner.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.globals |= {"assets": ASSET_PATHS, "scheme_path": scheme_path, "bar": bar, "figures": figures}
_TEMPLATES.filters |= {
    "amount": _or_dash(amount_text),
    "percent": _or_dash("{:.0%}".format),
    "duration": duration_text,
    "count": count_text,
    "listing": listing,
}


def render(request: Request, template: str, code: int = 200, /, **values: Any) -> Response:
    """A page with the value `is_hurried` shows something pending, and so asks for news sooner."""
    held, changed = request.headers.get("x-live"), dict[str, str]()

    def live(name: str, caller: Callable[[], str]) -> Markup:
        content = caller()
        mark = f"{name}.{zlib.crc32(content.encode()):x}"
        part = Markup('<div id="{}" data-live="{}">{}</div>').format(name, mark, content)
        if held is not None and mark not in held.split():
            changed[name] = part
        return part

    backend = backend_of(request)
    refresh_s = min(backend.refresh_s, _HURRIED_REFRESH_S) if values.get("is_hurried") else backend.refresh_s
    csrf = csrf_token(request.cookies.get(COOKIE, ""))
    common = {"live": live, "csrf": csrf, "refresh_s": refresh_s, "person": None, "error": None, "form": {}}
    html = _TEMPLATES.get_template(template).render(common | values)
    if values.get("person"):
        backend.visited_s = time.monotonic()
    if held is not None:
        return JSONResponse({"parts": changed, "refresh_s": refresh_s}, code)
    return HTMLResponse(html, code)


def render_scheme(visit: Visit, template: str, code: int = 200, /, **values: Any) -> Response:
    scheme, now_s = visit.site.scheme, visit.backend.now_s()
    common = {
        "person": visit.person,
        "scheme": scheme,
        "now_s": now_s,
        "here": partial(scheme_path, scheme.name),
        "when": partial(when_text, now_s=now_s, timezone=scheme.timezone),
        "ago": lambda time_s: age_text(now_s - time_s),
        "may_act": visit.role.includes(Role.OPERATOR),
        "is_admin": visit.role.includes(Role.ADMIN),
    }
    return render(visit.request, template, code, **(common | values))
