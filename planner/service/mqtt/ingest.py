"""Stores what nodes send, in bulk and once only. Messages that need a decision wait in the scheme's inbox."""

from collections.abc import Collection
from operator import attrgetter, itemgetter
from typing import Any

from pydantic_core import to_json
from sqlalchemy import Boolean, Connection, bindparam, case, insert, update

from agent.protocol.base import Value
from agent.protocol.explain import event_phrase
from agent.protocol.topics import Address
from agent.protocol.uplink import Ack, Backlog, Event, EventKind, Status, Telemetry
from planner.service.control.state import Urgency
from planner.store import tables
from planner.store.database import insert_many, insert_new, upsert
from planner.store.prepared import Prepared, placeholders

INBOX_MODELS: dict[str, type[Status | Ack | Event]] = {"status": Status, "ack": Ack, "event": Event}
_KINDS: dict[type[Value], str] = {model: kind for kind, model in INBOX_MODELS.items()}
_Row = dict[str, Any]
_MEASURES = attrgetter(*tables.QUANTITY_COLUMNS)
_SCHEME = tables.schemes.c
_RAISED = case((bindparam("is_asking", type_=Boolean), int(Urgency.URGENT)), else_=_SCHEME.urgency)
_WAKE = Prepared(update(tables.schemes).where(_SCHEME.scheme == bindparam("id")).values(due_s=0, urgency=_RAISED))
_ADD_TO_INBOX = Prepared(insert(tables.inbox).values(placeholders("scheme", "node", "kind", "body")))


class Batch:
    """Messages that are stored in one transaction."""

    def __init__(self, now_s: float) -> None:
        self.now_s = now_s
        self._senders: set[tuple[str, str]] = set()
        self._readings: list[tuple[Any, ...]] = []
        self._events: list[_Row] = []
        self._inbox: list[_Row] = []
        self._requests: dict[tuple[str, str, str, int], _Row] = {}

    def add(self, address: Address, devices: Collection[str], message: Status | Ack | Telemetry) -> None:
        """A node speaks only for its own `devices`; what it says of others is dropped."""
        if not isinstance(message, Status) or message.is_online:
            self._senders.add((address.scheme, address.node))
        if not isinstance(message, Telemetry):
            self._inbox.append(_inbox_row(address, message))
            return
        source = {"scheme": address.scheme, "node": address.node, "stream": _storable(message.stream)}
        scheme, node, stream = source.values()
        # Tuples in the table's order, not dictionaries: a district's backlog is millions of them.
        self._readings += [
            (  # noqa: RUF005
                scheme,
                node,
                stream,
                reading.seq,
                device,
                reading.at_s,
                self.now_s,
                bool(reading.is_time_guessed),
                values.on,
                values.why and _storable(values.why),
                values.more and to_json(values.more).decode(),
            )
            + _MEASURES(values)
            for reading in message.readings
            for device, values in reading.devices.items()
            if device in devices
        ]
        for event in message.events:
            is_its_own, phrase = event.device in devices, event_phrase(event)
            self._events.append(
                source
                | {"seq": event.seq, "time_s": event.at_s, "kind": _storable(f"node_{event.kind}")}
                | {"code": event.code and _storable(event.code), "device": event.device if is_its_own else None}
                | {"message": str(phrase), "phrase": phrase.dumps()}
            )
            if event.kind == EventKind.REPLAN and is_its_own and not isinstance(message, Backlog):
                self._requests[address.scheme, address.node, source["stream"], event.seq] = _inbox_row(address, event)

    def store(self, connection: Connection) -> None:
        nodes = [{"scheme": scheme, "node": node, "heard_s": int(self.now_s)} for scheme, node in sorted(self._senders)]
        # Both sorted, so that two processes that got the same node's messages queue here and cannot deadlock. The
        # readings take longest, and go first so that the nodes' rows are locked only briefly.
        insert_many(connection, tables.readings, sorted(self._readings, key=itemgetter(0, 1, 2, 3, 4)))
        upsert(connection, tables.nodes, nodes)
        inbox = self._inbox
        if self._events:
            event = tables.events.c
            adding = insert_new(connection, tables.events).returning(event.scheme, event.node, event.stream, event.seq)
            new = {tuple(row) for row in connection.execute(adding, self._events)}
            inbox = inbox + [row for key, row in self._requests.items() if key in new]
        if inbox:
            _ADD_TO_INBOX.run_each(connection, inbox)
            asking = {row["scheme"] for row in inbox if row["kind"] == "event"}
            schemes = [{"id": one, "is_asking": one in asking} for one in sorted({row["scheme"] for row in inbox})]
            _WAKE.run_each(connection, schemes)


def _inbox_row(address: Address, message: Status | Ack | Event) -> _Row:
    body = message.model_dump_json(exclude_none=True)
    return {"scheme": address.scheme, "node": address.node, "kind": _KINDS[type(message)], "body": body}


def _storable(text: str) -> str:
    """PostgreSQL refuses NUL, and one such message would fail its whole batch."""
    return text.replace("\0", "\ufffd")
