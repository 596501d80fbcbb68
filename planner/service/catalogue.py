"""The scheme files that a service runs, read again when they change. A bad one leaves the last good one in force."""

import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from planner.enrolment.nodes import load_nodes, nodes_file
from planner.flows.load import load_flows
from planner.scheme.load import load_scheme
from planner.service.site import Site
from userfiles.errors import InputError

_Stamp = tuple[int, int] | None


class Catalogue:
    def __init__(self, paths: Sequence[Path], data: Path) -> None:
        """Each path is a scheme file, or a folder of NAME.toml or NAME/scheme.toml files."""
        self._paths, self._data = paths, data
        self._watched: dict[Path, dict[Path, _Stamp]] = {}
        self._files: dict[str, Path] = {}
        self._with_flows: set[str] = set()

    def changes(self) -> Iterator[Site | InputError]:
        """For each scheme that is new or was edited since the last call."""
        for path in dict.fromkeys(self._scheme_files()):
            watched = self._watched.get(path)
            if watched and all(stamp(file) == old for file, old in watched.items()):
                continue
            try:
                yield self._load(path)
            except InputError as error:
                yield error

    def _scheme_files(self) -> Iterator[Path]:
        for path in self._paths:
            found = sorted([*path.glob("*.toml"), *path.glob("*/scheme.toml")]) if path.is_dir() else [path]
            yield from (file.absolute() for file in found if file.name != "service.toml")

    def _load(self, path: Path) -> Site:
        # Each file is stamped before it is read, so that an edit during the reading is seen next time.
        watched = self._watched[path] = {path: stamp(path)}
        scheme = load_scheme(path)
        other = self._files.get(scheme.name, path)
        if other != path and other.exists():
            watched[other] = stamp(other)
            raise InputError(path, f'{other} has the name "{scheme.name}" too', "Give each scheme its own.")
        source = scheme.network or scheme.table
        watched |= {file: stamp(file) for file in (source, nodes_file(self._data, scheme.name)) if file}
        is_unsurveyed = source is None or (scheme.network is None and not source.exists())
        flows = None if is_unsurveyed and scheme.name not in self._with_flows else load_flows(scheme)
        nodes = load_nodes(self._data, scheme)
        digest = hashlib.sha256(repr([(node.id, node.devices, node.travel_s) for node in nodes]).encode())
        for file in (path, *([source] if source and flows else [])):
            try:
                digest.update(file.read_bytes())
            except OSError as error:
                raise InputError(file, str(error.strerror), "Put it back.") from None
        self._files[scheme.name] = path
        if flows:
            self._with_flows.add(scheme.name)
        return Site(scheme, flows, nodes, digest.hexdigest()[:16])


def stamp(path: Path) -> _Stamp:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_mtime_ns, found.st_size
