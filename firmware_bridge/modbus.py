"""One Modbus line, shared by its devices a request at a time.

pymodbus frames the messages. Its client is not used, because it takes a late RTU reply for the answer to the next
request, and an adapter's echo for a successful write.
"""

import asyncio
import struct
from typing import NamedTuple

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from firmware_bridge.config import Bus
from firmware_bridge.errors import NoReply, Refused
from firmware_bridge.port import Port

_RTU, _TCP = FramerRTU(DecodePDU(is_server=False)), FramerSocket(DecodePDU(is_server=False))
_QUARANTINE_TIMEOUTS = 2
_MAX_LATE_REPLIES = 10  # so that a unit which babbles cannot hold the line
_REFUSALS = {1: "it has no such function", 2: "it has no such address", 3: "illegal value", 4: "device failure"}
_GATEWAY_FAILURES = (0x0A, 0x0B)


class Request(NamedTuple):
    """Functions 1 to 6 share one shape. `value` is a count to read, or the value to write."""

    unit_id: int
    function: int
    address: int
    value: int

    @property
    def is_read(self) -> bool:
        return self.function <= 4

    @property
    def pdu(self) -> bytes:
        return struct.pack(">BHH", self.function, self.address, self.value)

    @property
    def rtu_frame(self) -> bytes:
        return _RTU.encode(self.pdu, self.unit_id, 0)

    def reply_shape(self) -> tuple[bytes, int]:
        """How the PDU of a good reply starts, and its length."""
        if not self.is_read:
            return self.pdu, 5
        size = (self.value + 7) // 8 if self.function <= 2 else 2 * self.value
        return bytes([self.function, size]), 2 + size


def take_rtu_reply(received: bytearray, request: Request) -> bytes | None:
    """Remove and return the first PDU that could answer `request`, passing over noise and other units' replies."""
    for head, size in (request.reply_shape(), (bytes([request.function | 0x80]), 2)):
        start = -1
        while (start := received.find(bytes([request.unit_id]) + head, start + 1)) >= 0:
            frame = bytes(received[start : start + size + 3])
            if len(frame) == size + 3 and FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
                del received[: start + len(frame)]
                return frame[1:-2]
    return None


class Line:
    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self.echoes = False  # learned from reads, whose echo cannot be mistaken for a reply
        self._port = Port(bus)
        self._lock = asyncio.Lock()
        self._transaction = 0
        self._unanswered: dict[int, tuple[Request, float]] = {}
        self._silence_s = max(3.5 * 11 / bus.baud, 0.00175) if bus.kind == "rtu" else 0.0

    async def ask(self, request: Request, gap_s: float = 0.0) -> bytes:
        """The data that was read; nothing for a write."""
        async with self._lock:
            await self._port.open()
            if self.bus.kind == "tcp":
                pdu = await self._ask_tcp(request)
            else:
                if request.is_read and request.unit_id in self._unanswered:
                    await self._resynchronise(request.unit_id, gap_s)
                pdu = await self._ask_rtu(request, gap_s)
        if pdu[0] & 0x80:
            if pdu[1] in _GATEWAY_FAILURES:
                raise NoReply(f"the gateway at {self.bus.address} gets no reply from unit {request.unit_id}")
            why = _REFUSALS.get(pdu[1], f"exception {pdu[1]}")
            raise Refused(f"it refused function {request.function} at address {request.address}: {why}")
        return pdu[2:] if request.is_read else b""

    def close(self) -> None:
        self._port.close()

    async def _ask_tcp(self, request: Request) -> bytes:
        port, (head, size) = self._port, request.reply_shape()
        self._transaction = _TCP.next_transaction_id(self._transaction)
        port.send(_TCP.encode(request.pdu, request.unit_id, self._transaction))
        until_s = _now_s() + self.bus.timeout_s
        while await self._listen(until_s):
            while (frame := _TCP.decode(bytes(port.received)))[0]:
                used, unit_id, transaction, pdu = frame
                del port.received[:used]
                is_refusal = len(pdu) == 2 and pdu[0] == request.function | 0x80
                fits = is_refusal or (pdu.startswith(head) and len(pdu) == size)
                if fits and (unit_id, transaction) == (request.unit_id, self._transaction):
                    return pdu
        failure = self._no_reply(request)
        port.close()  # the connection may be half open, or out of step
        raise failure

    async def _ask_rtu(self, request: Request, gap_s: float) -> bytes:
        port, frame = self._port, request.rtu_frame
        if (pause_s := port.received_s + max(self._silence_s, gap_s) - _now_s()) > 0:
            await asyncio.sleep(pause_s)
        port.received.clear()
        port.send(frame)
        until_s = _now_s() + self.bus.timeout_s
        if request.is_read:  # noted first, so that a cancelled request counts too
            self._unanswered[request.unit_id] = request, until_s + _QUARANTINE_TIMEOUTS * self.bus.timeout_s
        pdu, has_echoed = None, False
        while not pdu and await self._listen(until_s):
            if not has_echoed and (request.is_read or self.echoes) and frame in port.received:
                del port.received[: port.received.index(frame) + len(frame)]
                has_echoed = self.echoes = True
            pdu = take_rtu_reply(port.received, request)
        if not pdu:
            raise self._no_reply(request)
        if request.is_read:
            self.echoes = has_echoed
            del self._unanswered[request.unit_id]
        return pdu

    async def _resynchronise(self, unit_id: int, gap_s: float) -> None:
        """An RTU reply does not say what it answers, so a unit that owes one is not trusted straight away.

        It is left alone for a while, then asked the same thing again. Its answer is thrown away, and so is any
        other until it has been quiet for as long. Other units carry on meanwhile: their replies have another unit id.
        """
        request, until_s = self._unanswered[unit_id]
        if _now_s() < until_s:
            raise NoReply(f"unit {unit_id} on {self.bus.address} has not answered its last request")
        await self._ask_rtu(request, gap_s)
        self._unanswered[unit_id] = request, until_s  # it may owe a reply to every time that it was asked
        quiet_timeouts = 0
        for _ in range(_MAX_LATE_REPLIES):
            # A timeout at a time, so that a stall of our own does not pass for the unit's silence.
            until_s = _now_s() + self.bus.timeout_s
            while not (replied := bool(take_rtu_reply(self._port.received, request))) and await self._listen(until_s):
                pass
            quiet_timeouts = 0 if replied else quiet_timeouts + 1
            if quiet_timeouts == _QUARANTINE_TIMEOUTS:
                del self._unanswered[unit_id]
                return
        raise NoReply(f"unit {unit_id} on {self.bus.address} is still answering earlier requests")

    async def _listen(self, until_s: float) -> bool:
        """Wait for more bytes; False when the time was already up."""
        if _now_s() >= until_s:
            return False
        await self._port.wait(until_s)
        if not self._port.is_open:
            raise NoReply(f"{self.bus.address} was disconnected")
        return True

    def _no_reply(self, request: Request) -> NoReply:
        noise = bytes(self._port.received)
        what = "only a garbled reply" if noise else "no reply"
        return NoReply(f"{what} from unit {request.unit_id} on {self.bus.address}", noise)


def _now_s() -> float:
    return asyncio.get_running_loop().time()
