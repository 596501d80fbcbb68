"""The scheme files that a service runs, read again when they change."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from planner.enrolment.nodes import load_nodes, nodes_file
from planner.scheduling.load import load_any_flows, load_any_scheme
from planner.service.schemes.versions import SchemeVersion
from planner.service.site import Site
from userfiles.errors import InputError

_Stamp = tuple[int, int] | None


class Found(NamedTuple):
    path: Path
    site: Site
    version: SchemeVersion


class SchemeFiles:
    def __init__(
        self,
        paths: Sequence[Path],
        data: Path,
        known: Mapping[str, Path] | None = None,
        had_flows: Callable[[str], bool] = lambda _: False,
    ) -> None:
        """Each path is a scheme file, or a folder of NAME.toml or NAME/scheme.toml files.

        `known` says which file had each name before. A missing table is an error if the scheme `had_flows`.
        """
        self._paths, self._data, self._had_flows = [path.absolute() for path in paths], data, had_flows
        self._watched: dict[Path, dict[Path, _Stamp]] = {}
        self.files = {name: file for name, file in (known or {}).items() if self._owner(file)}
        """By scheme."""
        self._listed: dict[Path, set[Path]] = {}
        self._names: dict[Path, str] = {}

    def changes(self) -> Iterator[Found | InputError]:
        """For each scheme that is new or was edited since the last call."""
        listed = {path: _scheme_files(path) for path in self._paths}
        self._listed = {path: set(files) for path, files in listed.items()}
        for path in dict.fromkeys(file for files in listed.values() for file in files):
            watched = self._watched.get(path)
            if watched and _is_unchanged(watched):
                continue
            try:
                found = self._load(path)
            except InputError as error:
                yield error
                continue
            if _is_unchanged(self._watched[path]):  # or else it is being written, and is read again next time
                self.files[found.site.id] = path
                yield found

    def missing(self) -> set[str]:
        """The schemes whose file was deleted, or has another name now, as of the last `changes`.

        A folder with no scheme at all is taken for a disk that is not mounted, and loses none.
        """
        present, names = set[Path]().union(*self._listed.values()), self._names
        mounted = {path for path, files in self._listed.items() if files - {path}}
        return {
            name
            for name, file in self.files.items()
            if names.get(file, name) != name or (file not in present and self._owner(file) in mounted)
        }

    def forget(self, scheme: str) -> None:
        self._watched.pop(self.files.pop(scheme), None)

    def forget_all(self) -> None:
        """So that every file is read again."""
        self._watched.clear()

    def _owner(self, file: Path) -> Path | None:
        return next((path for path in (file, *file.parents[:2]) if path in self._paths), None)

    def _load(self, path: Path) -> Found:
        # Each file is stamped before it is read, so that an edit during the reading is seen.
        watched = self._watched[path] = {path: stamp(path)}
        scheme = load_any_scheme(path)
        other = self.files.get(scheme.name, path)
        if other != path and other.exists() and self._names.get(other, scheme.name) == scheme.name:
            watched[other] = stamp(other)
            raise InputError(path, f'{other} has the name "{scheme.name}" too', "Give each scheme its own.")
        source = scheme.network or scheme.table
        watched |= {file: stamp(file) for file in (source, nodes_file(self._data, scheme.name)) if file}
        is_unsurveyed = source is None or (scheme.network is None and not source.exists())
        flows = None if is_unsurveyed and not self._had_flows(scheme.name) else load_any_flows(scheme)[0]
        version = SchemeVersion.of([path, *([source] if source and flows else [])], load_nodes(self._data, scheme))
        self._names[path] = scheme.name
        return Found(path, version.site(scheme, flows), version)


def no_scheme_at(path: Path) -> InputError:
    return InputError(path, "there is no scheme here", "Give a scheme.toml, or a folder of them.")


def _scheme_files(path: Path) -> list[Path]:
    found = sorted([*path.glob("*.toml"), *path.glob("*/scheme.toml")]) if path.is_dir() else [path]
    return [file for file in found if file.name != "service.toml"]


def _is_unchanged(watched: Mapping[Path, _Stamp]) -> bool:
    return all(stamp(file) == old for file, old in watched.items())


def stamp(path: Path) -> _Stamp:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_mtime_ns, found.st_size
