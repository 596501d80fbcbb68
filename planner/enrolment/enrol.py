"""Enrolling, renewing and revoking nodes. A bundle is written first, so that no credential is issued and then lost."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from planner.enrolment.broker import Broker, existing_broker, hash_password, new_password, set_up_broker, write_entries
from planner.enrolment.bundle import node_toml, write_bundle
from planner.enrolment.certificates import authority_file
from planner.enrolment.folder import locked
from planner.enrolment.keyring import load_keyring
from planner.enrolment.nodes import TRAVEL_S, Node, enrolled_nodes, folder_name, load_nodes, save_nodes
from planner.scheme.model import Scheme
from userfiles.errors import InputError, suggest
from userfiles.text import read_text

MAX_DEVICES = 32  # the most tanks that a node.toml may hold


class Bundle(NamedTuple):
    node: Node
    folder: Path
    has_new_settings: bool


def nodes_to_enrol(data: Path, scheme: Scheme, node_id: str | None, devices: Sequence[str]) -> list[Node]:
    """The named node, or with no name one for each tank and pump that needs one and has never been enrolled."""
    enrolled = enrolled_nodes(data, scheme.name)
    if node_id is None:
        return [node for node in load_nodes(data, scheme) if node.id not in enrolled]
    if not 1 <= len(node_id) <= 64 or not node_id.isprintable():
        raise InputError("NODE", f"{node_id[:80]!r} will not do as a node's name", "Give 1 to 64 printable characters.")
    known = scheme.device_ids
    chosen = tuple(dict.fromkeys(devices)) or (enrolled[node_id].devices if node_id in enrolled else (node_id,))
    for device in chosen:
        if device not in known:
            remedy = suggest(device, known) + ("" if devices else " Or say what this node works, with --devices.")
            raise InputError(scheme.name, f'there is no tank or pump "{device}"', remedy)
    if not 1 <= len(chosen) <= MAX_DEVICES:
        raise InputError("--devices", f"a node works 1 to {MAX_DEVICES} tanks and pumps", "List them.")
    return [Node(id=node_id, devices=chosen, travel_s=enrolled[node_id].travel_s if node_id in enrolled else TRAVEL_S)]


def enrol(
    data: Path, scheme: Scheme, nodes: Sequence[Node], out: Path, host: str | None, port: int | None = None
) -> list[Bundle]:
    planner_key = load_keyring(data).current.public
    with locked(data):
        enrolled = enrolled_nodes(data, scheme.name)
        for node in nodes:
            _make_room(scheme.name, enrolled, node)
        broker = set_up_broker(data, host, port)
        return _issue(data, scheme, enrolled, nodes, out, broker, planner_key)


def renew(data: Path, scheme: Scheme, node_id: str, out: Path) -> Bundle:
    """A new password for the node; its old one stops working."""
    broker = existing_broker(data)
    planner_key = load_keyring(data).current.public
    with locked(data):
        enrolled = enrolled_nodes(data, scheme.name)
        node = _find(scheme.name, enrolled, node_id)
        if node.is_revoked:
            raise InputError(scheme.name, f'the node "{node_id}" is revoked', "Use `tankwise enroll` to take it back.")
        return _issue(data, scheme, enrolled, [node], out, broker, planner_key)[0]


def revoke(data: Path, scheme_id: str, node_id: str) -> None:
    broker = existing_broker(data)
    with locked(data):
        enrolled = enrolled_nodes(data, scheme_id)
        node = _find(scheme_id, enrolled, node_id)
        enrolled[node_id] = node.model_copy(update={"is_revoked": True, "password_hash": None})
        save_nodes(data, scheme_id, enrolled.values())
        write_entries(data, broker)


def renew_broker(data: Path, host: str | None) -> None:
    existing_broker(data)
    with locked(data):
        write_entries(data, set_up_broker(data, host, is_renewal=True))


def _issue(
    data: Path, scheme: Scheme, enrolled: dict[str, Node], nodes: Sequence[Node], out: Path, broker: Broker, key: str
) -> list[Bundle]:
    authority, bundles = read_text(authority_file(data)), []
    for node in nodes:
        password, folder = new_password(), out / folder_name(scheme.name) / folder_name(node.id)
        is_new = write_bundle(folder, node_toml(scheme, node, broker, key), password, authority)
        enrolled[node.id] = node.model_copy(update={"password_hash": hash_password(password)})
        bundles.append(Bundle(node, folder, is_new))
    save_nodes(data, scheme.name, enrolled.values())
    write_entries(data, broker)
    return bundles


def _make_room(scheme_id: str, enrolled: dict[str, Node], node: Node) -> None:
    """Take the node's devices from revoked nodes; refuse to take them from any other."""
    for other in list(enrolled.values()):
        shared = [device for device in other.devices if device in node.devices]
        if other.id != node.id and other.id.casefold() == node.id.casefold():
            raise InputError(scheme_id, f'"{node.id}" differs from the node "{other.id}" only in case', "Rename it.")
        if other.is_revoked:
            kept = tuple(device for device in other.devices if device not in shared)
            enrolled[other.id] = other.model_copy(update={"devices": kept})
        elif other.id == node.id:
            remedy = "Use `tankwise keys renew` for a new bundle, or `tankwise keys revoke` first to change it."
            raise InputError(scheme_id, f'the node "{node.id}" is already enrolled', remedy)
        elif shared:
            remedy = "Use `tankwise keys revoke` on that node first."
            raise InputError(scheme_id, f'"{shared[0]}" is already worked by the node "{other.id}"', remedy)


def _find(scheme_id: str, enrolled: dict[str, Node], node_id: str) -> Node:
    if node_id not in enrolled:
        remedy = suggest(node_id, enrolled) if enrolled else "`tankwise keys list` shows those that are."
        raise InputError(scheme_id, f'no node "{node_id}" is enrolled', remedy)
    return enrolled[node_id]
