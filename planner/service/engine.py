"""The service's engine: messages and the time go in, and packets to publish and planning jobs come out.

It has no socket and no clock. runner.py gives it real ones, and the simulator virtual ones. The caller's loop is:

1. `receive` stores a batch of messages. Those that need a decision wait in the scheme's inbox, and make it due.
2. `decide` takes each scheme that is due: it locks the scheme's row, loads its state, runs watching.py and
   control/decide.py, and stores the new state with the time at which it is next due. Then the caller publishes.
3. For each job, `plan_request` gathers what a planner needs. The caller makes the plan in another process, and hands
   back the result with `accept` or `fail`.
4. The caller sleeps until `next_due_s`, or until a message arrives.

Every change is committed before anything is published, and whatever is published is repeated until it is answered. So
the process may be killed at any moment, and several may share one database. Operators' actions (actions.py) change
the state under the same lock, from any process.
"""

import logging
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from sqlalchemy import Connection, bindparam, delete, insert, select, update
from sqlalchemy.exc import OperationalError

from agent.protocol.downlink import Downlink, Receipt, TimeAnswer
from agent.protocol.topics import Address
from agent.protocol.uplink import Ack, Event, Status, Telemetry, TimeRequest
from agent.protocol.wire import BadMessage, Packet, decode_uplink, encode_downlink
from planner.enrolment.keyring import Keyring
from planner.enrolment.nodes import Node
from planner.service import phrases, queries
from planner.service.control import decide
from planner.service.control.context import Job, SchemeContext
from planner.service.control.node_events import sync_with_site
from planner.service.control.rollout import Step
from planner.service.control.state import STATE, SchemeState, Urgency, urgency_of
from planner.service.jobs.inputs import PlanRequest
from planner.service.jobs.request import build_request
from planner.service.jobs.run import PlanResult
from planner.service.jobs.save import store_result
from planner.service.mqtt.ingest import INBOX_MODELS, Batch
from planner.service.site import Site
from planner.service.watching import Watcher
from planner.settings import PlanningSettings
from planner.store import tables
from planner.store.database import Database, insert_new, upsert
from planner.store.prepared import Prepared, placeholders

log = logging.getLogger(__name__)

_RETRY_BROKEN_S = 60
_NO_RECEIPT = 2**53 - 1  # a receipt for it would name the next number, which the protocol cannot hold
_SCHEME, _INBOX = tables.schemes.c, tables.inbox.c
_THIS = _SCHEME.scheme == bindparam("id")
_UPDATE = update(tables.schemes).where(_THIS)
_LOCK = Prepared(_UPDATE.values(version=_SCHEME.version + 1).returning(_SCHEME.version, _SCHEME.urgency))
_SET_DUE = Prepared(_UPDATE.values(placeholders("due_s")))
_SET_DUE_AND_URGENCY = Prepared(_UPDATE.values(placeholders("due_s", "urgency")))
_SAVE = Prepared(_UPDATE.values(placeholders("due_s", "urgency", "state")))
_STORED = select(_SCHEME.state).where(_THIS)
_DUE_TIMES = select(_SCHEME.scheme, _SCHEME.edition, _SCHEME.due_s)
_SOONEST = Prepared(_DUE_TIMES.order_by(_SCHEME.due_s))
_SOONEST_FEW = Prepared(_DUE_TIMES.order_by(_SCHEME.due_s).limit(10))
_DUE = Prepared(_DUE_TIMES.where(_SCHEME.due_s <= bindparam("now_s")).order_by(_SCHEME.urgency.desc(), _SCHEME.due_s))
_CLAIM = _DUE_TIMES.where(_THIS, _SCHEME.due_s <= bindparam("now_s")).with_for_update(skip_locked=True)
_READ_INBOX = Prepared(select(tables.inbox).where(_INBOX.scheme == bindparam("id")).order_by(_INBOX.id))
_CLEAR_INBOX = Prepared(delete(tables.inbox).where(_INBOX.id == bindparam("read")))


@dataclass
class Outcome:
    packets: list[Packet] = field(default_factory=list)
    jobs: list[Job] = field(default_factory=list)
    urgency: dict[str, Urgency] = field(default_factory=dict)
    """Of each scheme's planning job, whether it is new or was handed out earlier."""


class _AlreadyClaimed(Exception):
    """Another process is deciding for that scheme, or has just done so."""


class Engine:
    def __init__(
        self, database: Database, sites: Iterable[Site], keyring: Keyring, settings: PlanningSettings | None = None
    ) -> None:
        self.database, self.keyring, self.settings = database, keyring, settings or PlanningSettings()
        self.sites: dict[str, Site] = {}
        self.listening_since_s = 0
        """Silence before this, when the service was down or had no broker, is not held against a node."""
        self.ignored: Counter[str] = Counter()
        """Bad messages, by scheme."""
        self.versions: dict[str, str] = {}
        """By scheme, the digest of the stored version that is loaded. An outdated one gets no decisions here."""
        self.enqueue: Callable[[Connection, str, Urgency, bool], None] | None = None
        """Puts a scheme's job in the database's queue, in the same transaction. The flag is whether it is new."""
        self._nodes: dict[str, dict[str, Node]] = {}
        self._cache: dict[str, tuple[int, SchemeState, str]] = {}
        self.watcher = Watcher()
        self._keys_revisions: dict[Address, int] = {}
        for site in sites:
            self.set_site(site)

    def set_site(self, site: Site) -> None:
        """Adds a scheme, or replaces it after an edit."""
        with self.database.begin() as connection:
            wake_scheme(connection, site.id)
        self.follow(site)

    def follow(self, site: Site) -> None:
        """Adds or replaces a scheme in this process only, without making it due."""
        self._nodes[site.id] = {node.id: node for node in site.nodes}
        self.sites = self.sites | {site.id: site}

    def drop_site(self, scheme: str) -> None:
        """Its history stays, and its nodes go on with the timelines that they hold."""
        self.sites = {name: site for name, site in self.sites.items() if name != scheme}
        for kept in (self._nodes, self._cache, self.versions):
            kept.pop(scheme, None)
        self.watcher.forget(scheme)

    def resume(self, now_s: float) -> None:
        """At the start: hands out again the planning jobs that died with the last process."""
        self.listening_since_s = int(now_s)
        with self.database.begin() as connection:
            busy = connection.scalars(select(_SCHEME.scheme).where(_SCHEME.urgency > int(Urgency.NONE))).all()
        for scheme in (scheme for scheme in busy if scheme in self.sites):
            with self._isolated(scheme, now_s), self.context(scheme, now_s) as (_, context):
                if context.state.planning:
                    context.state.planning.ask_again_s = 0

    def receive(self, messages: Iterable[tuple[str, bytes]], now_s: float) -> list[Packet]:
        """Stores a batch in one transaction, and gives the receipts and time answers to publish."""
        batch, answers = Batch(now_s), list[tuple[Address, Downlink]]()
        for topic, payload in messages:
            try:
                address, message = decode_uplink(topic, payload)
                node = self.node_at(address)
                if isinstance(message, Telemetry) and _NO_RECEIPT in message.seqs:
                    raise BadMessage("a sequence number is too large to be answered")
            except BadMessage as error:
                self.ignore(topic, str(error))
                continue
            if isinstance(message, TimeRequest):
                answers.append((address, TimeAnswer(nonce=message.nonce, time_s=now_s)))
                continue
            site = self.sites.get(address.scheme)
            batch.add(address, devices := site.spoken_for(node) if site else node.devices, message)
            if isinstance(message, Telemetry):
                answers.append((address, Receipt.of(message.stream, message.seqs)))
                if others := {device for reading in message.readings for device in reading.devices} - {*devices}:
                    self.ignore(topic, f"it also reports {min(others)!r}, which is not enrolled on this node")
        with self.database.begin() as connection:
            batch.store(connection)
        return [self._signed(address, answer) for address, answer in answers]

    def node_at(self, address: Address) -> Node:
        """Raises BadMessage for a node that is unknown or revoked."""
        node = self._nodes.get(address.scheme, {}).get(address.node)
        if node is None or node.is_revoked:
            raise BadMessage("its node is revoked" if node else "there is no such scheme or node")
        return node

    def next_due_s(self) -> float:
        with self.database.begin() as connection:
            for query in (_SOONEST_FEW, _SOONEST):
                for scheme, digest, due_s in query.raw_rows(connection):
                    if self._is_current(scheme, digest):
                        return float(due_s)
        return math.inf

    def decide(self, now_s: float, max_schemes: int | None = None) -> Outcome:
        """Runs the decisions of the schemes that are due, the most urgent first."""
        outcome = Outcome()
        with self.database.begin() as connection:
            rows = _DUE.rows(connection, {"now_s": int(now_s)})
        for scheme in (row.scheme for row in rows if self._is_current(row.scheme, row.edition)):
            if max_schemes == 0:
                break
            with self._isolated(scheme, now_s), suppress(_AlreadyClaimed):
                with self.context(scheme, now_s, only_if_due=self.database.is_shared) as (connection, context):
                    max_schemes = max_schemes and max_schemes - 1
                    messages, heard_s = _take_inbox(connection, scheme), queries.heard_s(connection, scheme)
                    self.watcher.look_if_due(connection, context)
                    decide.decide(context, messages, heard_s, self.listening_since_s, self.keyring.key_set)
                    if context.state.planning:
                        outcome.urgency[scheme] = urgency_of(context.state)
                        if self.enqueue:
                            self.enqueue(connection, scheme, outcome.urgency[scheme], bool(context.jobs))
                for name, node in context.state.nodes.items():
                    self._keys_revisions[Address(scheme, name)] = (node.status and node.status.keys_revision) or 0
                outcome.packets += [self._signed(Address(scheme, node), message) for node, message in context.outgoing]
                outcome.packets += context.packets
                outcome.jobs += context.jobs
        return outcome

    def plan_request(self, job: Job, now_s: float) -> PlanRequest | None:
        """None when the job is no longer wanted."""
        if (site := self.sites.get(job.scheme)) is None:
            return None
        with self.database.begin() as connection:
            context = self.read_context(connection, job.scheme, now_s)
            planning = context.state.planning
            if planning is None or planning.serial != job.serial or site.flows is None:
                return None
            return build_request(connection, context, site.flows, job, planning.reasons)

    def accept(self, result: PlanResult, now_s: float) -> None:
        """Stores the plan and begins its rollout, which the next `decide` sends. A job's second result is dropped."""
        if result.job.scheme not in self.sites:
            return
        with self.context(result.job.scheme, now_s) as (connection, context):
            if (planning := context.state.planning) and planning.serial == result.job.serial:
                store_result(connection, context, result)
                decide.adopt_plan(context, result.record.on_times, result.record.bands, result.record.start_s)
                if result.failure:
                    decide.retry_later(context, planning, phrases.SEARCH_FAILED(cause=result.failure))

    def fail(self, job: Job, cause: str, now_s: float) -> None:
        if job.scheme not in self.sites:
            return
        with self.context(job.scheme, now_s) as (_, context):
            if context.state.planning and context.state.planning.serial == job.serial:
                decide.retry_later(context, context.state.planning, phrases.PLAN_FAILED(cause=cause))

    def read_context(self, connection: Connection, scheme: str, now_s: float) -> SchemeContext:
        """A copy of the scheme's state, without its lock. Changes to it are not stored."""
        context = SchemeContext(self.sites[scheme], self.settings, queries.scheme_state(connection, scheme), int(now_s))
        sync_with_site(context)
        return context

    @contextmanager
    def context(
        self, scheme: str, now_s: float, only_if_due: bool = False
    ) -> Iterator[tuple[Connection, SchemeContext]]:
        """Locks a scheme and stores what is done to it, or nothing if that fails."""
        key = {"id": scheme}
        with self.database.begin() as connection:
            if only_if_due:
                row = connection.execute(_CLAIM, key | {"now_s": int(now_s)}).first()
                if row is None or not self._is_current(scheme, row.edition):
                    raise _AlreadyClaimed
            version, urgency = _LOCK.rows(connection, key)[0]
            cached_version, state, before = self._cache.pop(scheme, (None, None, ""))
            if state is None or cached_version != version - 1:
                before = connection.execute(_STORED, key).scalar_one()
                state = STATE.validate_json(before)
            context = SchemeContext(self.sites[scheme], self.settings, state, int(now_s))
            sync_with_site(context)
            yield connection, context
            after = STATE.dump_json(state).decode()
            due_s = context.now_s + context.sleep_s if context.is_decided else 0
            # A rollout is as urgent as its plan was.
            urgency = int(max(urgency_of(state), Urgency.NONE if state.rollout.step == Step.DONE else urgency))
            saved = key | {"due_s": due_s, "urgency": urgency}
            if after == before:
                _SET_DUE_AND_URGENCY.run(connection, saved)
            else:
                _SAVE.run(connection, saved | {"state": after})
            if context.events:
                connection.execute(insert(tables.events), context.events)
            upsert(
                connection, tables.readings, [queries.position_row(scheme, *one, now_s) for one in context.positions]
            )
        self._cache[scheme] = version, state, after
        for event in context.events:
            log.info("%s: %s", scheme, event["message"])

    @contextmanager
    def _isolated(self, scheme: str, now_s: float) -> Iterator[None]:
        """Logs an error in one scheme's decisions, so that the others go on. An outage of the database is raised."""
        try:
            yield
        except OperationalError:
            raise
        except Exception:
            log.exception("%s: its decisions failed, and will be tried again", scheme)
            with self.database.begin() as connection:
                _SET_DUE.run(connection, {"id": scheme, "due_s": int(now_s) + _RETRY_BROKEN_S})

    def _is_current(self, scheme: str, digest: str | None) -> bool:
        return scheme in self.sites and self.versions.get(scheme, digest) == digest

    def _signed(self, address: Address, message: Downlink) -> Packet:
        """With the former keys too, unless the node is known to have the current one."""
        has_latest = self._keys_revisions.get(address, 0) >= self.keyring.revision
        return encode_downlink(address, message, self.keyring.signers[: 1 if has_latest else None])

    def ignore(self, topic: str, cause: str, scheme: str | None = None) -> None:
        """Counts and logs a bad message. A node's topic names its scheme."""
        scheme = next(iter(topic.split("/")[2:3]), "") if scheme is None else scheme
        scheme = scheme if scheme in self.sites else ""
        self.ignored[scheme] += 1
        count = self.ignored[scheme]
        if count <= 20 or count.bit_count() == 1:  # a flood must not fill the disk with its log
            log.warning("A bad message on %.200r: %s (%d so far)", topic, cause, count)


def wake_scheme(connection: Connection, scheme: str) -> None:
    """Makes it due for its decisions, with a fresh state if it is new."""
    row = {"scheme": scheme, "version": 0, "due_s": 0, "urgency": 0, "state": STATE.dump_json(SchemeState()).decode()}
    connection.execute(insert_new(connection, tables.schemes), row)
    _SET_DUE.run(connection, {"id": scheme, "due_s": 0})


def _take_inbox(connection: Connection, scheme: str) -> list[tuple[str, Status | Ack | Event]]:
    rows = _READ_INBOX.rows(connection, {"id": scheme})
    _CLEAR_INBOX.run_each(connection, [{"read": row.id} for row in rows])
    return [(row.node, INBOX_MODELS[row.kind].model_validate_json(row.body)) for row in rows]
