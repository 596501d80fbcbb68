"""Each scheme's list of nodes: which tanks and pumps a node works, and the hash of its password."""

import hashlib
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from planner.enrolment.folder import Stored, StoredFile, write_private
from planner.scheme.model import Control, Scheme
from userfiles.errors import InputError
from userfiles.toml import read_toml, toml_string

TRAVEL_S = 30
Name = Annotated[str, Field(min_length=1, max_length=200)]
PasswordHash = Annotated[str | None, Field(pattern=r"^\$7\$[A-Za-z0-9+/=$]+$", repr=False)]


class Node(Stored):
    id: Name
    devices: tuple[Name, ...]
    travel_s: int = Field(default=TRAVEL_S, ge=0, le=1800)
    """How long its slowest valve takes to open or shut."""
    is_revoked: bool = False
    password_hash: PasswordHash = None


class _NodesFile(StoredFile):
    scheme: Name
    nodes: tuple[Node, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        ids = [node.id for node in self.nodes]
        devices = [device for node in self.nodes for device in node.devices]
        for kind, names in (("node", ids), ("tank or pump", devices)):
            if len(set(names)) < len(names):
                twice = next(name for name in names if names.count(name) > 1)
                raise ValueError(f'the {kind} "{twice}" is listed twice. Remove one.')
        return self


def folder_name(name: str) -> str:
    """The name itself where that is safe on every file system; otherwise its letters and a digest of the whole."""
    if re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", name):
        return name
    letters = re.sub(r"[\x00-,./:-@\[-^`{-\xa0]+", "-", name)[:40].strip("-")
    return f"{letters or 'id'}.{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def nodes_file(data: Path, scheme_id: str) -> Path:
    return data / "schemes" / folder_name(scheme_id) / "nodes.toml"


def enrolled_nodes(data: Path, scheme_id: str) -> dict[str, Node]:
    path = nodes_file(data, scheme_id)
    if not path.exists():
        return {}
    stored = read_toml(path, _NodesFile)
    if stored.scheme != scheme_id:
        cause = f'it lists the nodes of "{stored.scheme}", not of "{scheme_id}"'
        raise InputError(path, cause, "Give the two schemes names that differ in more than their case.")
    return {node.id: node for node in stored.nodes}


def every_enrolled_node(data: Path) -> list[tuple[str, Node]]:
    """With its scheme's id."""
    files = [read_toml(path, _NodesFile) for path in sorted(data.glob("schemes/*/nodes.toml"))]
    return [(file.scheme, node) for file in files for node in file.nodes]


def load_nodes(data: Path, scheme: Scheme) -> tuple[Node, ...]:
    """The nodes that work the scheme as it is today. A device that needs one and has none gets one of its own name."""
    present, unworked = scheme.device_ids, scheme.worked_by(Control.HAND, Control.FLOAT, Control.RADIO)
    unworked |= {one.device for one in scheme.sensors if one.gauge and one.device in scheme.upstream.reservoir_ids}
    nodes = enrolled_nodes(data, scheme.name)
    claimed = {device for node in nodes.values() for device in node.devices}
    for device in present:
        if device not in claimed and (device not in unworked or device in scheme.node_outlets):
            node = nodes.get(device) or Node(id=device, devices=())
            nodes[device] = node.model_copy(update={"devices": (*node.devices, device)})
    trimmed = (
        node.model_copy(update={"devices": tuple(device for device in node.devices if device in present)})
        for node in nodes.values()
    )
    return tuple(node for node in trimmed if node.devices)


def save_nodes(data: Path, scheme_id: str, nodes: Iterable[Node]) -> None:
    lines = ["# Written by `tankwise enroll`. Edit travel_s here if a valve is replaced.", "format = 1"]
    lines.append(f"scheme = {toml_string(scheme_id)}")
    for node in nodes:
        lines += ["", "[[nodes]]", f"id = {toml_string(node.id)}"]
        lines += [f"devices = [{', '.join(map(toml_string, node.devices))}]", f"travel_s = {node.travel_s}"]
        if node.is_revoked:
            lines.append("is_revoked = true")
        if node.password_hash:
            lines.append(f"password_hash = {toml_string(node.password_hash)}")
    write_private(nodes_file(data, scheme_id), "\n".join(lines) + "\n")
