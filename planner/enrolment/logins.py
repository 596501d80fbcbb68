"""The broker logins of other makers' sensors and of ChirpStack servers, each with the topics that it may use."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field

from agent.protocol.topics import encode_id
from planner.enrolment.folder import Stored, StoredFile, write_private
from planner.enrolment.nodes import Name, PasswordHash
from planner.scheme.model import Scheme
from planner.scheme.names import printable
from planner.sensors.model import RadioValve, Sender
from planner.sensors.topics import Server, command_topic, server_of
from userfiles.toml import read_toml, toml_string

_CHIRPSTACK = "chirpstack"
_Topic = Annotated[str, Field(pattern=r"^[^+#]+$"), AfterValidator(printable)]


class Login(Stored):
    """One scheme's part of a login. Only a ChirpStack server's may have several parts."""

    scheme: Name
    name: Name
    is_shared: bool = False
    publishes: tuple[_Topic, ...]
    subscribes: tuple[_Topic, ...] = ()
    password_hash: PasswordHash = None
    """None once it is revoked."""

    @property
    def user(self) -> str:
        """No node's can be the same, as "=" in an id is escaped."""
        name = encode_id(self.name)
        return f"server={name}" if self.is_shared else f"sensor={name}@{encode_id(self.scheme)}"


class _LoginsFile(StoredFile):
    logins: tuple[Login, ...] = ()


def logins_of(scheme: Scheme) -> list[Login]:
    """Those that it needs, with no passwords. The Things Stack needs none, as the service logs in there."""
    by_topic: dict[str, list[Sender]] = {}
    for sender in (one for one in scheme.senders if server_of(one.topic) != Server.THINGS_STACK):
        by_topic.setdefault(sender.topic, []).append(sender)
    by_name: dict[str, list[Sender]] = {}
    for topic, senders in by_topic.items():
        usual = _CHIRPSTACK if server_of(topic) else senders[0].id
        by_name.setdefault(next((one.login for one in senders if one.login), usual), []).extend(senders)
    return [
        Login(
            scheme=scheme.name,
            name=name,
            is_shared=name != _CHIRPSTACK and all(server_of(one.topic) for one in senders),
            publishes=tuple(dict.fromkeys(topic for one in senders for topic in one.topics)),
            subscribes=tuple(command_topic(one.topic) for one in senders if isinstance(one, RadioValve)),
        )
        for name, senders in by_name.items()
    ]


def enrolled_logins(data: Path) -> list[Login]:
    return list(read_toml(_file(data), _LoginsFile, max_bytes=2**25).logins) if _file(data).exists() else []


def save_logins(data: Path, logins: Iterable[Login]) -> None:
    lines = ["# Written by `tankwise enroll` and `tankwise keys`.", "format = 1"]
    for login in logins:
        lines += ["", "[[logins]]", f"scheme = {toml_string(login.scheme)}", f"name = {toml_string(login.name)}"]
        lines += ["is_shared = true"] * login.is_shared
        for key, topics in (("publishes", login.publishes), ("subscribes", login.subscribes)):
            lines.append(f"{key} = [{', '.join(map(toml_string, topics))}]")
        if login.password_hash:
            lines.append(f"password_hash = {toml_string(login.password_hash)}")
    write_private(_file(data), "\n".join(lines) + "\n")


def _file(data: Path) -> Path:
    return data / "keys" / "logins.toml"
