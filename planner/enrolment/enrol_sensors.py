"""Issuing, renewing and revoking the logins of sensors. As for a node, a password is handed over before it is saved."""

from pathlib import Path
from typing import NamedTuple

from planner.enrolment.broker import Broker, existing_broker, hash_password, new_password, write_entries
from planner.enrolment.certificates import authority_file
from planner.enrolment.folder import locked, write_private
from planner.enrolment.logins import Login, enrolled_logins, logins_of, save_logins
from planner.enrolment.nodes import enrolled_nodes, folder_name
from planner.scheme.model import Scheme
from userfiles.errors import InputError
from userfiles.text import read_text


class Issued(NamedTuple):
    login: Login
    folder: Path | None
    """Where its new password is. None if it keeps its old one, or stays revoked."""


def enrol_sensors(data: Path, scheme: Scheme, out: Path) -> list[Issued]:
    """Brings the scheme's logins into line with its file. Only one that is new gets a password."""
    broker = existing_broker(data)
    with locked(data):
        before, wanted = enrolled_logins(data), logins_of(scheme)
        others = [one for one in before if one.scheme != scheme.name]
        if not wanted and others == before:
            return []
        _check_free(data, scheme, wanted, others)
        hashes = {one.user: one.password_hash for one in before}
        issued = [
            Issued(one.model_copy(update={"password_hash": hashes[one.user]}), None)
            if one.user in hashes
            else _issue(data, broker, one, out)
            for one in wanted
        ]
        save_logins(data, [*others, *(one.login for one in issued)])
        write_entries(data, broker)
        return issued


def find_login(data: Path, scheme_id: str, name: str) -> Login | None:
    return next((one for one in enrolled_logins(data) if (one.scheme, one.name) == (scheme_id, name)), None)


def change_password(data: Path, login: Login, out: Path | None) -> Issued:
    """Renews it, or with nowhere to put a new one revokes it, in every scheme that it serves."""
    broker = existing_broker(data)
    with locked(data):
        logins = enrolled_logins(data)
        issued = (
            _issue(data, broker, login, out) if out else Issued(login.model_copy(update={"password_hash": None}), None)
        )
        change = {"password_hash": issued.login.password_hash}
        save_logins(data, [one.model_copy(update=change) if one.user == login.user else one for one in logins])
        write_entries(data, broker)
        return issued


def _check_free(data: Path, scheme: Scheme, wanted: list[Login], others: list[Login]) -> None:
    owners = {topic: one.scheme for one in others for topic in one.publishes}
    names = {name.casefold(): name for name in (*scheme.device_ids, *enrolled_nodes(data, scheme.name))}
    for login in wanted:
        if login.name.casefold() in names:
            cause = f'the login "{login.name}" has the name of "{names[login.name.casefold()]}"'
            raise InputError(scheme.name, cause, "Give it another `login`.")
        names[login.name.casefold()] = login.name
        if topic := next((topic for topic in login.publishes if topic in owners), None):
            remedy = "Give this sensor another topic, or take it out of that scheme's file and enroll that first."
            raise InputError(scheme.name, f'the topic "{topic}" belongs to the scheme "{owners[topic]}"', remedy)


def _issue(data: Path, broker: Broker, login: Login, out: Path) -> Issued:
    password, folder = new_password(), out / folder_name(login.scheme) / folder_name(login.name)
    lines = [f"host: {broker.hosts[0]}", f"port: {broker.port}, with TLS and ca.crt", f"user: {login.user}"]
    write_private(folder / "login.txt", "\n".join([*lines, f"password: {password}\n"]))
    write_private(folder / "ca.crt", read_text(authority_file(data)))
    return Issued(login.model_copy(update={"password_hash": hash_password(password)}), folder)
