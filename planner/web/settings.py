"""The [web] table of service.toml."""

from typing import Annotated
from urllib.parse import urlsplit

from pydantic import BaseModel, ConfigDict, Field, field_validator

USUAL_PORT = 8000


class WebSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65_535)] | None = None
    """None: the usual one, or any that is free if that is taken. Planning must not fail for want of a port."""
    url: str | None = None
    """Where people reach the page, for the links in alarms and invitations."""

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str | None) -> str | None:
        if url is None:
            return None
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.path.strip("/") or parts.query:
            raise ValueError("this is not the address of a site. Write one such as https://water.example.org.")
        return f"{parts.scheme}://{parts.netloc}"
