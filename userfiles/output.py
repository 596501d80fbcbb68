"""Writing a file so that a crash or a power cut leaves the old one or the new one, never half of either."""

import contextlib
import os
import stat
from collections.abc import Iterable
from pathlib import Path

from userfiles.errors import InputError

_REMEDY = "Choose another path, or check the folder's permissions and free space."


def check_output(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse, before long work starts, a path that cannot be written or that is one of the inputs."""
    try:
        if path.is_dir():
            raise InputError(path, "this is a folder", "Name a file to write.")
        if path.is_file() and any(other and other.exists() and path.samefile(other) for other in inputs):
            raise InputError(path, "writing it would destroy an input file", "Choose another name for the output.")
        if _is_device(path):
            return
        folder = next(parent for parent in path.resolve().parents if parent.exists())
    except (OSError, ValueError, RuntimeError) as error:
        raise _unwritable(path, error) from None
    if not folder.is_dir():
        raise InputError(path, f"{folder} is a file, not a folder", "Choose another path.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(path, f"the folder {folder} may not be written to", _REMEDY)


def write_output(path: Path, content: str | bytes, mode: int | None = None) -> None:
    """Write a file that a user asked for, making its folder. Failure is an InputError."""
    check_output(path)
    try:
        if _is_device(path):
            with path.open("ab") as device:
                device.write(_encoded(content))
        else:
            target = path.resolve()
            target.parent.mkdir(parents=True, exist_ok=True)
            write_atomic(target, content, mode)
    except OSError as error:
        raise _unwritable(path, error) from None


def write_atomic(path: Path, content: str | bytes, mode: int | None = None) -> None:
    """Replace the file in one step, and flush it and its folder to disk. Failure is an OSError.

    With no `mode`, a file that is replaced keeps its permissions.
    """
    if mode is None and path.exists():
        mode = stat.S_IMODE(path.stat().st_mode)
    temporary = path.with_name(f".{path.name[:40]}.{os.urandom(4).hex()}.tmp")
    try:
        with open(
            temporary, "xb", opener=lambda name, flags: os.open(name, flags, 0o666 if mode is None else mode)
        ) as file:
            file.write(_encoded(content))
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            temporary.unlink()
        raise
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _is_device(path: Path) -> bool:
    """Such as /dev/stdout or a pipe, which must be written to and never replaced."""
    return path.exists() and (not path.is_file() or str(path).startswith(("/dev/std", "/dev/fd/")))


def _encoded(content: str | bytes) -> bytes:
    return content.encode(errors="replace") if isinstance(content, str) else content


def _unwritable(path: Path, error: Exception) -> InputError:
    return InputError(path, f"it cannot be written ({getattr(error, 'strerror', None) or error})", _REMEDY)
