"""What Mosquitto reads from the data folder's broker/: passwords, the ACL and its certificate."""

import hashlib
import ipaddress
import re
import secrets
from base64 import b64encode
from collections.abc import Iterable
from pathlib import Path

from pydantic import Field

from agent.protocol.topics import EVERY_UPLINK, ROOT, Address, encode_id
from agent.runtime.broker import BrokerSettings
from planner.enrolment.certificates import authority_file, issue_broker_certificate
from planner.enrolment.folder import StoredFile, write_private
from planner.enrolment.logins import enrolled_logins
from planner.enrolment.nodes import every_enrolled_node
from userfiles.errors import InputError
from userfiles.toml import read_toml, toml_string

SERVICE_USER = "planner"
TLS_PORT = 8883
_HASH_ROUNDS = 101  # Mosquitto's own; a password of 192 random bits needs no stretching
_LOCAL_NAMES = ("localhost", "127.0.0.1", "::1")


class Broker(StoredFile):
    hosts: tuple[str, ...] = Field(min_length=1)
    """The first is given to new nodes. The rest stay in the certificate, for nodes that were given them."""
    port: int = Field(ge=1, le=65535)
    service_password: str = Field(repr=False)


def user_name(address: Address) -> str:
    return f"{encode_id(address.node)}@{encode_id(address.scheme)}"


def new_password() -> str:
    return secrets.token_hex(24)


def hash_password(password: str) -> str:
    """In Mosquitto's PBKDF2-SHA512 form."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
    return f"$7${_HASH_ROUNDS}${b64encode(salt).decode()}${b64encode(digest).decode()}"


def load_broker(data: Path) -> Broker | None:
    return read_toml(_broker_file(data), Broker) if _broker_file(data).exists() else None


def existing_broker(data: Path) -> Broker:
    if (broker := load_broker(data)) is None:
        raise InputError(data, "no node has been enrolled here", "Give the service's folder with --data.")
    return broker


def service_broker(data: Path) -> BrokerSettings | None:
    """How the service reaches the broker beside it. None until a node has been enrolled."""
    if (broker := load_broker(data)) is None:
        return None
    return BrokerSettings(
        host="localhost",
        port=broker.port,
        ca_file=authority_file(data),
        username=SERVICE_USER,
        password=broker.service_password,
    )


def set_up_broker(data: Path, host: str | None, port: int | None = None, is_renewal: bool = False) -> Broker:
    """Remember where nodes find the broker. A renewal replaces its TLS key and the service's password."""
    old = load_broker(data)
    hosts = tuple(dict.fromkeys([*([checked_host(host)] if host is not None else []), *(old.hosts if old else [])]))
    if not hosts:
        remedy = "Give its public name or address with --host; later commands remember it."
        raise InputError(data, "the nodes need to know where the broker is", remedy)
    password = old.service_password if old and not is_renewal else new_password()
    broker = Broker(format=1, hosts=hosts, port=port or (old.port if old else TLS_PORT), service_password=password)
    if broker != old:
        issue_broker_certificate(data, dict.fromkeys([*hosts, *_LOCAL_NAMES]))
        lines = ["format = 1", f"hosts = [{', '.join(map(toml_string, hosts))}]", f"port = {broker.port}"]
        write_private(_broker_file(data), "\n".join([*lines, f"service_password = {toml_string(password)}\n"]))
    return broker


def write_entries(data: Path, broker: Broker) -> None:
    """Both files are written whole from the lists of nodes and logins, so they cannot drift from them."""
    passwords = [f"{SERVICE_USER}:{hash_password(broker.service_password)}"]
    acl = ["# Written by `tankwise enroll` and `tankwise keys`: edits are lost.", "", f"user {SERVICE_USER}"]
    acl += [f"topic read {EVERY_UPLINK}", f"topic write {ROOT}/+/+/down/#"]
    logins = [login for login in enrolled_logins(data) if login.password_hash]
    for login in logins:
        acl += _rights(reads=login.publishes, writes=login.subscribes)
    for user, password_hash in {login.user: login.password_hash for login in logins}.items():
        passwords.append(f"{user}:{password_hash}")
    for login in logins:
        acl += ["", f"user {login.user}", *_rights(reads=login.subscribes, writes=login.publishes)]
    for scheme_id, node in every_enrolled_node(data):
        if node.password_hash and not node.is_revoked:
            address = Address(scheme_id, node.id)
            passwords.append(f"{user_name(address)}:{node.password_hash}")
            acl += ["", f"user {user_name(address)}", f"topic write {address.uplink}", f"topic read {address.downlink}"]
    write_private(data / "broker" / "acl", "\n".join(acl) + "\n")
    write_private(data / "broker" / "passwords", "\n".join(passwords) + "\n")


def _rights(reads: Iterable[str], writes: Iterable[str]) -> list[str]:
    return [*(f"topic write {topic}" for topic in writes), *(f"topic read {topic}" for topic in reads)]


def checked_host(host: str) -> str:
    try:
        return str(ipaddress.ip_address(host.partition("%")[0]))
    except ValueError:
        name = host.lower().rstrip(".")
    if len(name) > 253 or not re.fullmatch(r"((?!-)[a-z0-9-]{1,63}\.)*(?![-\d]+$)[a-z0-9-]{1,63}", name):
        remedy = "Give a name such as water.example.org, or an IP address, with no scheme or port."
        raise InputError("--host", f'"{host[:80]}" is not a host', remedy)
    return name


def _broker_file(data: Path) -> Path:
    return data / "keys" / "broker.toml"
