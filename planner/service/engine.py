"""The service with no sockets and no clock: messages and a time in, packets and planning jobs out.

All that it knows is in the database before anything is published, so it may be killed at any moment, and several may
share one database. Each scheme's decisions are made under that scheme's lock.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from sqlalchemy import Connection, bindparam, delete, insert, select, update
from sqlalchemy.exc import OperationalError

from agent.protocol.downlink import Downlink, Receipt, TimeAnswer
from agent.protocol.topics import Address
from agent.protocol.uplink import Ack, Event, Status, Telemetry, TimeRequest
from agent.protocol.wire import BadMessage, Packet, decode_uplink, encode_downlink
from planner.enrolment.keyring import Keyring
from planner.enrolment.nodes import Node
from planner.service import decisions, queries, tables
from planner.service.database import Database, insert_new
from planner.service.hearing import meet_nodes
from planner.service.ingest import NEWS, Batch
from planner.service.planning import PlanRequest, PlanResult
from planner.service.requests import gather
from planner.service.results import store_result
from planner.service.site import Site
from planner.service.state import STATE, SchemeState
from planner.service.tuning import Tuning
from planner.service.turn import Job, Turn

log = logging.getLogger(__name__)

_RETRY_BROKEN_S = 60
_SCHEME, _INBOX = tables.schemes.c, tables.inbox.c
_THIS = _SCHEME.scheme == bindparam("id")
_LOCK = update(tables.schemes).where(_THIS).values(version=_SCHEME.version + 1).returning(_SCHEME.version)
_SAVE = update(tables.schemes).where(_THIS)
_STORED = select(_SCHEME.state).where(_THIS)
_DUE = select(_SCHEME.scheme, _SCHEME.due_s).order_by(_SCHEME.due_s)
_READ_INBOX = select(tables.inbox).where(_INBOX.scheme == bindparam("id")).order_by(_INBOX.id)
_CLEAR_INBOX = delete(tables.inbox).where(_INBOX.id == bindparam("read"))


@dataclass
class Outcome:
    packets: list[Packet] = field(default_factory=list)
    jobs: list[Job] = field(default_factory=list)


class Engine:
    def __init__(
        self, database: Database, sites: Iterable[Site], keyring: Keyring, tuning: Tuning | None = None
    ) -> None:
        self.database, self.keyring, self.tuning = database, keyring, tuning or Tuning()
        self.sites: dict[str, Site] = {}
        self.listening_since_s = 0
        """Silence before this, when the service was down or had no broker, is not held against a node."""
        self.ignored: Counter[str] = Counter()
        """Bad messages, by scheme."""
        self._nodes: dict[str, dict[str, Node]] = {}
        self._cache: dict[str, tuple[int, SchemeState, str]] = {}
        self._keys_revisions: dict[Address, int] = {}
        for site in sites:
            self.set_site(site)

    def set_site(self, site: Site) -> None:
        """Adds a scheme, or replaces it after an edit."""
        with self.database.begin() as connection:
            row = {"scheme": site.id, "version": 0, "due_s": 0, "state": STATE.dump_json(SchemeState()).decode()}
            connection.execute(insert_new(connection, tables.schemes), row)
            connection.execute(_SAVE, {"id": site.id, "due_s": 0})
        self._nodes[site.id] = {node.id: node for node in site.nodes}
        self.sites = self.sites | {site.id: site}

    def resume(self, now_s: float) -> None:
        """At the start: hands out again the planning jobs that died with the last process."""
        self.listening_since_s = int(now_s)
        for scheme in self.sites:
            with self._apart(scheme, now_s), self.turn(scheme, now_s) as (_, turn):
                if turn.state.planning:
                    turn.state.planning.ask_again_s = 0

    def receive(self, messages: Iterable[tuple[str, bytes]], now_s: float) -> list[Packet]:
        """Stores a batch in one transaction, and gives the receipts and time answers to publish."""
        batch, answers = Batch(now_s), list[tuple[Address, Downlink]]()
        for topic, payload in messages:
            try:
                address, message = decode_uplink(topic, payload)
                node = self._nodes.get(address.scheme, {}).get(address.node)
                if node is None or node.is_revoked:
                    raise BadMessage("its node is revoked" if node else "there is no such scheme or node")
            except BadMessage as error:
                self._ignore(topic, str(error))
                continue
            if isinstance(message, TimeRequest):
                answers.append((address, TimeAnswer(nonce=message.nonce, time_s=now_s)))
                continue
            batch.add(address, node.devices, message)
            if isinstance(message, Telemetry):
                answers.append((address, Receipt.of(message.stream, message.seqs)))
                if others := {device for reading in message.readings for device in reading.devices} - {*node.devices}:
                    self._ignore(topic, f"it also reports {min(others)!r}, which is not enrolled on this node")
        with self.database.begin() as connection:
            batch.store(connection)
        return [self._signed(address, answer) for address, answer in answers]

    def next_due_s(self) -> float:
        return next((due_s for _, due_s in self._agenda()), math.inf)

    def decide(self, now_s: float, most: int | None = None) -> Outcome:
        """Takes a turn at the schemes that have news, or whose time has come."""
        outcome = Outcome()
        for scheme in [scheme for scheme, due_s in self._agenda() if due_s <= now_s][:most]:
            with self._apart(scheme, now_s):
                with self.turn(scheme, now_s) as (connection, turn):
                    news, heard_s = _take_news(connection, scheme), queries.heard_s(connection, scheme)
                    decisions.decide(turn, news, heard_s, self.listening_since_s, self.keyring.key_set)
                for name, node in turn.state.nodes.items():
                    self._keys_revisions[Address(scheme, name)] = (node.status and node.status.keys_revision) or 0
                outcome.packets += [self._signed(Address(scheme, node), message) for node, message in turn.messages]
                outcome.jobs += turn.jobs
        return outcome

    def plan_request(self, job: Job, now_s: float) -> PlanRequest | None:
        """None when the job is no longer wanted."""
        site = self.sites[job.scheme]
        with self.database.begin() as connection:
            turn = self.glance(connection, job.scheme, now_s)
            planning = turn.state.planning
            if planning is None or planning.serial != job.serial or site.flows is None:
                return None
            return gather(connection, turn, site.flows, job, planning.reasons)

    def accept(self, result: PlanResult, now_s: float) -> None:
        """Stores the plan and begins its rollout, which the next `decide` sends. A job's second result is dropped."""
        with self.turn(result.job.scheme, now_s) as (connection, turn):
            if turn.state.planning and turn.state.planning.serial == result.job.serial:
                store_result(connection, turn, result)
                decisions.adopt(turn, result.record.tracks, result.record.bands)

    def fail(self, job: Job, cause: str, now_s: float) -> None:
        with self.turn(job.scheme, now_s) as (_, turn):
            if turn.state.planning and turn.state.planning.serial == job.serial:
                decisions.give_up(turn, turn.state.planning, cause)

    def glance(self, connection: Connection, scheme: str, now_s: float) -> Turn:
        """A copy of the scheme's state, without its lock. Changes to it are not stored."""
        turn = Turn(self.sites[scheme], self.tuning, queries.scheme_state(connection, scheme), int(now_s))
        meet_nodes(turn)
        return turn

    @contextmanager
    def turn(self, scheme: str, now_s: float) -> Iterator[tuple[Connection, Turn]]:
        """Locks a scheme and stores what is done to it, or nothing if that fails."""
        key = {"id": scheme}
        with self.database.begin() as connection:
            version = connection.execute(_LOCK, key).scalar_one()
            cached_version, state, before = self._cache.pop(scheme, (None, None, ""))
            if state is None or cached_version != version - 1:
                before = connection.execute(_STORED, key).scalar_one()
                state = STATE.validate_json(before)
            turn = Turn(self.sites[scheme], self.tuning, state, int(now_s))
            meet_nodes(turn)
            yield connection, turn
            after = STATE.dump_json(state).decode()
            due_s = turn.now_s + turn.rest_s if turn.is_decided else 0
            connection.execute(_SAVE, key | {"due_s": due_s} | ({} if after == before else {"state": after}))
            if turn.notes:
                rows = [{"scheme": scheme, "time_s": turn.now_s} | vars(note) for note in turn.notes]
                connection.execute(insert(tables.events), rows)
        self._cache[scheme] = version, state, after
        for note in turn.notes:
            log.info("%s: %s", scheme, note.message)

    @contextmanager
    def _apart(self, scheme: str, now_s: float) -> Iterator[None]:
        """One scheme's trouble must not stop the others. The database's trouble is everyone's."""
        try:
            yield
        except OperationalError:
            raise
        except Exception:
            log.exception("%s: its decisions failed, and will be tried again", scheme)
            with self.database.begin() as connection:
                connection.execute(_SAVE, {"id": scheme, "due_s": int(now_s) + _RETRY_BROKEN_S})

    def _agenda(self) -> list[tuple[str, int]]:
        with self.database.begin() as connection:
            return [(scheme, due_s) for scheme, due_s in connection.execute(_DUE) if scheme in self.sites]

    def _signed(self, address: Address, message: Downlink) -> Packet:
        """With the former keys too, unless the node is known to have the current one."""
        is_current = self._keys_revisions.get(address, 0) >= self.keyring.revision
        return encode_downlink(address, message, self.keyring.signers[: 1 if is_current else None])

    def _ignore(self, topic: str, cause: str) -> None:
        scheme = next(iter(topic.split("/")[2:3]), "")
        scheme = scheme if scheme in self.sites else ""
        self.ignored[scheme] += 1
        count = self.ignored[scheme]
        if count <= 20 or count.bit_count() == 1:  # a flood must not fill the disk with its log
            log.warning("A bad message on %.200r: %s (%d so far)", topic, cause, count)


def _take_news(connection: Connection, scheme: str) -> list[tuple[str, Status | Ack | Event]]:
    rows = connection.execute(_READ_INBOX, {"id": scheme}).all()
    if rows:
        connection.execute(_CLEAR_INBOX, [{"read": row.id} for row in rows])
    return [(row.node, NEWS[row.kind].model_validate_json(row.body)) for row in rows]
