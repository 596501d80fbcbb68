"""Serves the page and the API beside the service's own loop, with the monitoring that they show."""

import asyncio
import contextlib
import ipaddress
import logging
import os
import socket
import time
from collections.abc import AsyncIterator, Iterator, Sequence

import uvicorn

from planner.monitoring.alarms.outbox import Outbox
from planner.monitoring.runner import monitoring
from planner.settings import USUAL_PORT, Recipient, WebSettings
from planner.store.database import insert_new
from planner.store.tables import users
from planner.web.app import make_app
from planner.web.auth import accounts, credentials
from planner.web.backend import Backend
from planner.web.links import scheme_path
from userfiles.errors import InputError

log = logging.getLogger(__name__)

_WATCHED_S = 15.0
_GUEST = "demo"


class WebServer:
    def __init__(self, backend: Backend, url: str) -> None:
        self._backend, self.url = backend, url

    @property
    def is_watched(self) -> bool:
        """Whether someone has a page open."""
        return time.monotonic() - self._backend.page_shown_s < _WATCHED_S

    def guest_link(self) -> str:
        """For a demo, whose database ends with it: whoever opens this is an admin of every scheme."""
        with self._backend.engine.database.begin() as connection:
            connection.execute(insert_new(connection, users), {"name": _GUEST})
            accounts.set_role(connection, _GUEST, accounts.EVERY_SCHEME, accounts.Role.ADMIN)
            return f"{self.url}/enter/{credentials.issue(connection, _GUEST, credentials.Kind.GUEST)}"


@contextlib.asynccontextmanager
async def serving(backend: Backend, recipients: Sequence[Recipient] = ()) -> AsyncIterator[WebServer]:
    """It only reads the backend's clock, and never waits on it. The database must not be one in memory."""
    engine, public_url = backend.engine, backend.settings.url
    outbox = Outbox(engine.database, recipients, lambda scheme: public_url + scheme_path(scheme) if public_url else "")
    config = uvicorn.Config(
        make_app(backend),
        lifespan="off",
        ws="none",
        log_config=None,
        access_log=False,
        server_header=False,
        timeout_keep_alive=30,  # longer than a page's refresh, as a new connection is dear on a slow link
        timeout_graceful_shutdown=2,
    )
    server = _Server(config)
    with _listen(backend.settings) as listener:
        host, port = listener.getsockname()[:2]
        if not ipaddress.ip_address(host).is_loopback:
            log.warning("The page is plain HTTP on %s. Let people reach it only through a proxy with TLS.", host)
        async with monitoring(engine, backend.snapshots, outbox, backend.now_s) as checks:
            backend.checks |= checks
            running = asyncio.create_task(server.serve([listener]))
            try:
                yield WebServer(backend, f"http://{f'[{host}]' if ':' in host else host}:{port}")
            finally:
                server.should_exit = True
                await running


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The command that runs it has its own handlers."""
        yield


def _listen(settings: WebSettings) -> socket.socket:
    host, port = settings.host, USUAL_PORT if settings.port is None else settings.port
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError, ValueError) as error:
        if settings.port is None:
            listener = _listen(settings.model_copy(update={"port": 0}))
            log.warning("Port %d is taken, so the page is on port %d.", port, listener.getsockname()[1])
            return listener
        number = getattr(error, "errno", None) or 0
        cause = os.strerror(number) if number > 0 else "it is not an address of this machine"
        remedy = "Give another --host or --port, or stop what is using it."
        raise InputError(f"{host}:{port}", f"the page cannot be served here ({cause})", remedy) from None
