"""Tells systemd that a loop is alive."""

import contextlib
import math
import os
import socket
from typing import Self


class Watchdog:
    """sd_notify. Feed it from the main loop, at least `every_s`, whether or not the link is up."""

    def __init__(self, address: str = "", every_s: float = math.inf) -> None:
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        self.every_s = every_s

    @classmethod
    def from_environment(cls) -> Self:
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        every_s = int(microseconds) / 3e6 if microseconds.isdecimal() and int(microseconds) else math.inf
        return cls(os.environ.get("NOTIFY_SOCKET", ""), every_s)

    def feed(self) -> None:
        if self._address:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notifier:
                notifier.sendto(b"READY=1\nWATCHDOG=1", socket.MSG_DONTWAIT, self._address)
