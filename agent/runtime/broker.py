"""How to reach the broker: the [broker] table of a node or of the service."""

import ipaddress
import random
import ssl
from pathlib import Path
from typing import Annotated, Self

import aiomqtt
from pydantic import BaseModel, ConfigDict, Field, model_validator

from agent.protocol.wire import Packet
from userfiles.errors import InputError

_NO_CHECK_TIME = 0x200000  # OpenSSL's X509_V_FLAG_NO_CHECK_TIME


class BrokerSettings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    host: Annotated[str, Field(min_length=1, max_length=253)]
    port: Annotated[int, Field(ge=1, le=65535)] | None = None
    """8883 with TLS and 1883 without."""
    tls: bool = True
    ca_file: Path | None = None
    """None: the system's authorities."""
    cert_file: Path | None = None
    key_file: Path | None = None
    username: str | None = None
    password: Annotated[str | None, Field(repr=False)] = None
    password_file: Path | None = None
    allow_plain: bool = False
    keepalive_s: Annotated[int, Field(ge=1, le=3600)] = 150
    timeout_s: Annotated[float, Field(gt=0, le=600)] = 30.0
    """How long the broker may take to answer."""
    longest_retry_s: Annotated[float, Field(gt=0, le=3600)] = 120.0
    """The longest pause between attempts to connect. All three are real seconds, even on a fast clock."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.tls or self.allow_plain or is_loopback(self.host)):
            raise ValueError(
                f"without TLS, anyone on the way to {self.host} can read the password. "
                "Set tls = true, or allow_plain = true on a private network"
            )
        if self.key_file and not self.cert_file:
            raise ValueError("key_file is of no use alone. Add cert_file")
        return self

    def relative_to(self, folder: Path) -> Self:
        """With its files looked for from `folder`."""
        return self.model_copy(update={name: folder / value for name, value in self if isinstance(value, Path)})


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Connector:
    """Reads the credentials once, so that a wrong file is an InputError at the start."""

    def __init__(self, settings: BrokerSettings) -> None:
        self.settings = settings
        self._tls = _tls_context(settings) if settings.tls else None
        self._password = _read_password(settings.password_file) if settings.password_file else settings.password

    def client(self, identifier: str, will: Packet | None = None) -> aiomqtt.Client:
        """For one `async with`. MQTT 3.1.1 with a clean session: nothing relies on the broker's memory."""
        settings = self.settings
        return aiomqtt.Client(
            settings.host,
            settings.port or (8883 if settings.tls else 1883),
            identifier=identifier,
            username=settings.username,
            password=self._password,
            tls_context=self._tls,
            will=aiomqtt.Will(*will) if will else None,
            keepalive=settings.keepalive_s,
            timeout=settings.timeout_s,
            clean_session=True,
        )

    def check_dates(self, is_wanted: bool) -> None:
        """A node whose clock is wrong has to overlook the certificate's dates, or it could never ask for the time."""
        if self._tls:
            others = int(self._tls.verify_flags) & ~_NO_CHECK_TIME
            self._tls.verify_flags = ssl.VerifyFlags(others if is_wanted else others | _NO_CHECK_TIME)

    def retry_delay_s(self, failures: int) -> float:
        """Doubles with each failure, with jitter so that a district's nodes do not all return in the same second."""
        return min(self.settings.longest_retry_s, 2.0 ** min(failures, 20)) * random.uniform(0.5, 1.0)


def _tls_context(settings: BrokerSettings) -> ssl.SSLContext:
    path = settings.ca_file
    try:
        context = ssl.create_default_context(cafile=path)
        if path := settings.cert_file:
            context.load_cert_chain(path, settings.key_file, password="")
    except OSError as error:
        cause = "it is not a PEM certificate, or its key does not match" if isinstance(error, ssl.SSLError) else None
        raise InputError(path, cause or str(error.strerror), "Copy it again from `tankwise enroll`.") from None
    return context


def _read_password(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig").strip()
    except (OSError, UnicodeError) as error:
        raise InputError(path, f"cannot read the password ({error})", "Copy it again from `tankwise enroll`.") from None
