"""The stylesheet, the script and the icon. Each address holds a digest, so a phone fetches each once a release."""

import hashlib
from importlib.resources import files

from fastapi import APIRouter, HTTPException, Response

from planner.reports.page import stylesheet

router = APIRouter()


def _read(name: str) -> str:
    return files("planner.web").joinpath("static", name).read_text("utf-8")


_ASSETS = {
    "site.css": (stylesheet("charts.css") + _read("site.css") + _read("scheme.css") + _read("tasks.css"), "text/css"),
    "live.js": (_read("live.js"), "text/javascript"),
    "icon.svg": (_read("icon.svg"), "image/svg+xml"),
}
ASSET_PATHS = {
    name: f"/static/{name}?v={hashlib.sha256(text.encode()).hexdigest()[:8]}" for name, (text, _) in _ASSETS.items()
}


@router.get("/static/{name}")
async def asset(name: str) -> Response:
    if name not in _ASSETS:
        raise HTTPException(404, "There is no such file.")
    text, media_type = _ASSETS[name]
    return Response(text, headers={"cache-control": "public, max-age=31536000, immutable"}, media_type=media_type)
