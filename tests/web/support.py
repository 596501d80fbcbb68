"""The page and the API over the service's bench, with no sockets."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
from fastapi.testclient import TestClient
from sqlalchemy import insert, select

from planner.enrolment.nodes import Node
from planner.flows.base import StateFlow
from planner.scheduling.plan import Plan, Slot
from planner.service.jobs.run import make_plan
from planner.service.site import Site
from planner.store import tables
from planner.web.app import make_app
from planner.web.auth import accounts, credentials
from planner.web.auth.access import COOKIE, csrf_token
from planner.web.auth.accounts import Role
from planner.web.backend import Backend
from tests.monitoring.support import Even, Watched
from tests.service.support import three_tanks

PASSWORD = "correct horse battery"


@cache
def _password_hash():
    return accounts.hashed(PASSWORD)


def add_person(database, name, role=None, scheme="three"):
    with database.begin() as connection:
        accounts.add_user(connection, name, _password_hash())
        accounts.set_role(connection, name, scheme, role and Role(role))


class Browser(TestClient):
    def submit(self, path, **fields):
        return self.post(path, data={"csrf": csrf_token(self.cookies.get(COOKIE) or ""), **fields})

    def sign_in(self, name, password=PASSWORD, **more):
        self.get("/login")
        return self.submit("/login", name=name, password=password, **more)

    def read(self, path):
        """The words of a page."""
        response = self.get(path)
        assert response.status_code == 200, response.text
        return " ".join(re.sub(r"<[^>]*>", " ", response.text).split())


class Served(Watched):
    def __init__(self, site=None, **more):
        super().__init__(site, **more)

        async def plan(request):
            return make_plan(request, self.scheduler)

        self.backend = Backend(self.engine, lambda: self.now, plan)
        self.app = make_app(self.backend)

    def add_scheme(self, name):
        """With no flows, so that it makes no plans for the bench's nodes to hear."""
        self.engine.set_site(replace(three_tanks(name), flows=None))

    def stranger(self, address="127.0.0.1", **more):
        return Browser(self.app, follow_redirects=False, client=(address, 1), **more)

    def browser(self, name, role=None, scheme=None):
        browser = self.stranger()
        secret = self._secret(name, role, scheme, credentials.Kind.SESSION)
        browser.cookies.set(COOKIE, secret, domain="testserver.local")
        return browser

    def program(self, name, role=None, scheme=None):
        return self.stranger(headers={"authorization": f"Bearer {self._secret(name, role, scheme, 'token')}"})

    def _secret(self, name, role, scheme, kind):
        add_person(self.database, name, role, self.site.id if scheme is None else scheme)
        with self.database.begin() as connection:
            return credentials.issue(connection, name, kind)

    def everything_stored(self):
        with self.database.begin() as connection:
            return {name: connection.execute(select(table)).all() for name, table in tables.metadata.tables.items()}

    def store_readings(self, rows):
        """Each is a time, a device and the values."""
        blank = dict.fromkeys(("is_on", *tables.QUANTITY_COLUMNS)) | {
            "scheme": self.site.id,
            "node": "",
            "stream": "past",
        }
        rows = [
            blank
            | {"seq": time_s, "time_s": time_s, "stored_s": 0, "is_time_guessed": False, "device": device}
            | values
            for time_s, device, values in rows
        ]
        with self.database.begin() as connection:
            connection.execute(insert(tables.readings), rows)


class SharedEvenly:
    def __init__(self, tanks):
        self.tanks = tanks

    def listed_states(self):
        return None

    def in_state(self, on):
        is_open = np.array([tank in on and "P" in on for tank in self.tanks])
        return StateFlow(is_open * 5 / 3 * len(self.tanks) / max(is_open.sum(), 1), 10.0 * is_open.any())


def site_of(tanks, name="three", **changes):
    """Like `three_tanks`, with these tanks and a pump to match."""
    scheme = three_tanks(name).scheme
    scheme = replace(scheme, tanks=tuple(replace(scheme.tanks[0], id=tank, **changes) for tank in tanks))
    return Site(scheme, SharedEvenly(tanks), tuple(Node(id=device, devices=(device,)) for device in ("P", *tanks)))


class InGroups(Even):
    """It opens a third of the valves at a time for half an hour, then rests, so each opens eight times a day."""

    def _plan(self, scheme, volumes_m3, length_s):
        groups = [*(frozenset({"P", *scheme.tank_ids[first::3]}) for first in range(3)), *[frozenset()] * 3]
        slots = (Slot(start_s, start_s + 1800, groups[start_s // 1800 % 6]) for start_s in range(0, length_s, 1800))
        return Plan(tuple(slots), volumes_m3, 120, 120, final_m3=volumes_m3)


def busy(count, **more):
    """A scheme of that many tanks with long names, at noon, with the readings of the day so far."""
    served = Served(site_of([f"Upper Village {n + 1}" for n in range(count)], "large"), scheduler=InGroups(), **more)
    record, later_s = served.plans[-1], 3 * 5 * 3600
    served.store_readings(
        (
            time_s,
            device,
            {"is_on": track.is_on(time_s + later_s)}
            | ({"volume_m3": curve.at(time_s + later_s)} if (curve := record.curves.get(device)) else {}),
        )
        for device, track in record.on_times.items()
        for time_s in range(served.now - 12 * 3600, served.now - 600, 600)
    )
    return served
