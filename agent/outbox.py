"""Readings and events, kept until the planner has stored them.

The outbox is a row of append-only files, each for a run of one stream's records. A file is never rewritten, and is
deleted whole when all of it is stored. Each line has a checksum, and is one of:

    r SEQ JSON   a reading          s MASK    bit n is set: record `first + n` is stored
    e SEQ JSON   an event           t SHIFT   seconds to add to this file's guessed times
"""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from agent.disk import Disk, checked, with_checksum
from agent.protocol.downlink import Receipt
from agent.protocol.uplink import MAX_RECORDS, Backlog, Event, Reading

MAX_BYTES = 256 * 2**20
MAX_UNWRITTEN_BYTES = 4 * 2**20
BATCH_BYTES = 32 * 1024

_NAME = re.compile(r"outbox-(\d+)-(\w+)-(\d+)\.v1")


@dataclass
class _File:
    number: int
    stream: str
    first: int
    held: int = 0
    """Like `stored`, a bit for each record."""
    stored: int = 0
    stored_on_disk: int = 0
    size_bytes: int = 0
    unwritten: bytes = b""
    has_guesses: bool = False

    @property
    def name(self) -> str:
        return f"outbox-{self.number:08d}-{self.stream}-{self.first}.v1"

    @property
    def waiting(self) -> int:
        return self.held & ~self.stored

    def add_line(self, line: bytes) -> None:
        data = b"\n" + with_checksum(line)  # the newline comes first, so that a torn line cannot swallow the next
        self.unwritten += data
        self.size_bytes += len(data)


class Outbox:
    def __init__(self, disk: Disk, stream: str) -> None:
        self._disk, self.stream = disk, stream
        self.next_seq = 0
        self._open: _File | None = None
        self._unwritten: dict[int, _File] = {}
        found = filter(None, map(_NAME.fullmatch, disk.names()))
        self._files = sorted((_File(int(m[1]), m[2], int(m[3])) for m in found), key=lambda file: file.number)
        self._next_number = self._files[-1].number + 1 if self._files else 0
        for file in list(self._files):
            self._scan(file)

    def __len__(self) -> int:
        return sum(file.waiting.bit_count() for file in self._files)

    def add(self, record: Reading | Event) -> int:
        """`record.seq` must be `next_seq`. Returns its size in bytes; it is on disk after the next `flush`."""
        file = self._open
        if file is None or record.seq - file.first >= MAX_RECORDS:
            file = self._start_file()
        text = record.model_dump_json(exclude_none=True).encode()
        file.add_line(b"%s %d %s" % (b"r" if isinstance(record, Reading) else b"e", record.seq, text))
        file.held |= 1 << record.seq - file.first
        file.has_guesses |= bool(record.is_time_guessed)
        self._unwritten[file.number] = file
        self.next_seq += 1
        return len(text)

    def flush(self) -> bool:
        """What cannot be written waits in memory, and is sent all the same."""
        for file in list(self._unwritten.values()):
            # Receipts are written with the next record: they never cost a write of their own.
            note = b"\n" + with_checksum(b"s %x" % file.stored) if file.stored != file.stored_on_disk else b""
            if not self._disk.append(file.name, file.unwritten + note):
                return False
            file.unwritten, file.stored_on_disk = b"", file.stored
            del self._unwritten[file.number]
        return True

    def make_room(self) -> int:
        """Gives up the oldest records beyond the limits, and says how many."""
        dropped = 0
        while len(self._files) > 1:
            if sum(file.size_bytes for file in self._files) > MAX_BYTES:
                oldest = self._files[0]
            elif sum(len(file.unwritten) for file in self._unwritten.values()) > MAX_UNWRITTEN_BYTES:
                oldest = self._unwritten[min(self._unwritten)]
            else:
                break
            dropped += oldest.waiting.bit_count()
            self._remove(oldest)
        return dropped

    def confirm(self, receipt: Receipt) -> None:
        for file in [file for file in self._files if file.stream == receipt.stream]:
            for start, end in receipt.stored:
                low, high = max(start - file.first, 0), min(end - file.first, MAX_RECORDS)
                if low < high:
                    file.stored |= ((1 << high) - (1 << low)) & file.held
            if not file.waiting and file is not self._open:
                self._remove(file)

    def correct_times(self, shift_s: int) -> None:
        """For when the time becomes known: this stream's guesses were `shift_s` too early."""
        for file in self._files:
            if file.has_guesses:
                file.has_guesses = False
                file.add_line(b"t %d" % shift_s)
                self._unwritten[file.number] = file

    def backlog(self, live: Collection[int]) -> Backlog | None:
        """The newest batch that waits, leaving out the `live` records of this stream."""
        for file in reversed(self._files):
            wanted = file.waiting
            if file.stream == self.stream:
                wanted &= ~sum(1 << seq - file.first for seq in live if 0 <= seq - file.first < MAX_RECORDS)
            if wanted and (records := self._records(file, wanted)):
                return Backlog.of(file.stream, records)
            if wanted and self._disk.read(file.name):
                file.held &= ~wanted  # the file can be read, so these lines are corrupt
        return None

    def _records(self, file: _File, wanted: int) -> list[Reading | Event]:
        lines = list(_lines(self._disk.read(file.name) + file.unwritten))
        shift_s = next((int(number) for kind, number, _ in lines if kind == b"t"), None)
        records: list[Reading | Event] = []
        size_bytes = 0
        for kind, number, text in reversed(lines):
            if kind in (b"r", b"e") and wanted & (bit := 1 << int(number) - file.first):
                size_bytes += len(text)
                if records and size_bytes > BATCH_BYTES:
                    break
                wanted &= ~bit  # a write that failed half-way and was repeated leaves a line twice
                record = Reading.model_validate_json(text) if kind == b"r" else Event.model_validate_json(text)
                records.append(record if shift_s is None else corrected(record, shift_s))
        return records[::-1]

    def _start_file(self) -> _File:
        if self._open and not self._open.waiting:
            self._remove(self._open)
        self._open = _File(self._next_number, self.stream, self.next_seq)
        self._files.append(self._open)
        self._next_number += 1
        return self._open

    def _scan(self, file: _File) -> None:
        data = self._disk.read(file.name)
        file.size_bytes = len(data)
        for kind, number, _ in _lines(data):
            if kind == b"s":
                file.stored = file.stored_on_disk = int(number, 16)
            elif kind != b"t":
                file.held |= 1 << int(number) - file.first
        if data and not file.waiting:
            self._remove(file)

    def _remove(self, file: _File) -> None:
        self._files.remove(file)
        self._unwritten.pop(file.number, None)
        self._disk.delete(file.name)


def corrected(record: Reading | Event, shift_s: int) -> Reading | Event:
    if not record.is_time_guessed:
        return record
    return record.model_copy(update={"at_s": max(record.at_s + shift_s, 0), "is_time_guessed": None})


def _lines(data: bytes) -> Iterator[tuple[bytes, bytes, bytes]]:
    for line in filter(None, map(checked, data.split(b"\n"))):
        number, _, text = line[2:].partition(b" ")
        yield line[:1], number, text
