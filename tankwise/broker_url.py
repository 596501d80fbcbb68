"""The --broker option of the commands that take one."""

from urllib.parse import urlsplit

from agent.runtime.broker import BrokerSettings, is_loopback
from userfiles.errors import InputError


def broker_at(url: str) -> BrokerSettings:
    remedy = "Give mqtt://localhost:1883 or mqtts://HOST:8883. A password goes under [broker] in service.toml."
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        if parts.scheme == "mqtt" and parts.hostname and not is_loopback(parts.hostname):
            remedy = "Use mqtts://, or set allow_plain = true under [broker] in service.toml."
            raise InputError("--broker", "without TLS, it must be on this machine", remedy)
        if parts.scheme in ("mqtt", "mqtts") and not parts.username:
            return BrokerSettings(host=parts.hostname or "", port=parts.port, tls=parts.scheme == "mqtts")
    except ValueError:
        pass
    raise InputError("--broker", "that is not a broker's address", remedy)
