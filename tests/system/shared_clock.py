"""The demo's stepped clock, shared between processes, so that a busy machine makes a day slower and no worse.

`python -m tests.system.shared_clock FOLDER ARGUMENTS...` is `tankwise ARGUMENTS...` on the clock served in FOLDER.
The time is in a mapped file. A process waits by sending its timeout on a socket, which is closed when that has passed.
A connection that sends nothing stops the clock for as long as it is open.
"""

import asyncio
import contextlib
import mmap
import socket
import sys
from pathlib import Path

from agent.runtime import clock as clocks


def mapped(path):
    """The start, the present and the port, as three numbers."""
    with path.open("r+b") as file:
        return memoryview(mmap.mmap(file.fileno(), 0)).cast("d")


async def first_of(*awaitables):
    tasks = [asyncio.ensure_future(one) for one in awaitables]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()


class ClockServer:
    def __init__(self, clock, folder):
        (folder / "clock").write_bytes(bytes(24))
        self.clock, self._shared, self._holds = clock, mapped(folder / "clock"), 0

    async def start(self):
        server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self._shared[0] = self._shared[1] = self.clock.utc_s()
        self._shared[2] = server.sockets[0].getsockname()[1]
        return server

    async def run_until(self, end_s):
        await self.clock.run_until(end_s, lambda: self._holds > 0)

    async def _serve(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(asyncio.CancelledError):
            self._holds += 1
            timeout_s = await reader.readline()
            self._holds -= 1
            if timeout_s:
                await first_of(self.clock.sleep(float(timeout_s)), reader.read())
                self._shared[1] = self.clock.utc_s()


class RemoteClock(clocks.Clock):
    def __init__(self, folder):
        self._shared = mapped(folder / "clock")

    def connect(self):
        return socket.create_connection(("127.0.0.1", int(self._shared[2])))

    def utc_s(self):
        return self._shared[1]

    def monotonic_s(self):
        return self._shared[1] - self._shared[0]

    async def wait(self, wake, timeout_s):
        with self.connect() as connection:
            connection.sendall(f"{timeout_s}\n".encode())
            loop = asyncio.get_running_loop()
            loop.add_reader(connection, wake.set)
            try:
                await wake.wait()
            finally:
                loop.remove_reader(connection)


def main(folder, *arguments):
    clock = RemoteClock(Path(folder))
    clocks.clock_from_environment = lambda: clock
    if arguments[0] == "serve":
        from planner.service import runner

        async def do_job(*job, do_job=runner.do_job):
            with clock.connect():
                await do_job(*job)

        runner.do_job = do_job
    from tankwise import cli

    return cli.main(list(arguments))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
