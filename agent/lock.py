"""One agent for each node."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from userfiles.errors import InputError


@contextlib.contextmanager
def sole_use_of(folder: Path, node_file: Path) -> Iterator[None]:
    """Two agents would fight over the valves. A folder that cannot be made or locked must not stop control."""
    with contextlib.ExitStack() as held:
        if sys.platform != "win32":
            import fcntl

            try:
                folder.mkdir(parents=True, exist_ok=True)
                held.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(node_file, "an agent is already running for this node", "Stop it first.") from None
            except OSError:
                pass
        yield
