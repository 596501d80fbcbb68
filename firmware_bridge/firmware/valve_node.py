"""A valve node for a Raspberry Pi Pico or an ESP32: one valve relay and a float switch, as a Modbus RTU device.

Edit the settings, then copy this file to the board as main.py. profiles/valve-node.toml is its register map.
The valve is only ever opened on a lease, and shuts by itself when that lapses or the tank is full.
"""

import struct
from time import sleep_ms, ticks_diff, ticks_ms  # type: ignore[attr-defined]

from machine import UART, WDT, Pin

UNIT_ID = 1
BAUD = 9600
UART_NUMBER = 1
# For a Pico. On an ESP32 these are taken by the flash memory: use, say, 17, 16, 4, 26 and 27.
TX_PIN = 4
RX_PIN = 5
DIRECTION_PIN = 6  # to the transceiver's DE and /RE; leave it unwired if the module switches by itself
RELAY_PIN = 7
FLOAT_PIN = 8  # to ground through a contact that opens at full, so that a cut wire counts as full
RELAY_ON_LEVEL = 1  # 0 for an active-low relay module

PLAIN_LEASE_MS = 60_000  # for an ordinary "coil on" from any other Modbus master
MAX_LEASE_TICKS = 36_000  # of 100 ms
FULL_AFTER_MS = 500  # a splash is not a full tank
CLEAR_AFTER_MS = 30_000  # nor is the trough of a wave an emptying one
WATCHDOG_MS = 5_000
ECHO_MS = 50
SILENCE_MS = max(2, 38_500 // BAUD + 1)  # 3.5 characters end a frame

VALVE, LEASE = 0x0000, 0x0200
NO_SUCH_FUNCTION, NO_SUCH_ADDRESS, ILLEGAL_VALUE = 1, 2, 3


def with_crc(body: bytes) -> bytes:
    crc = 0xFFFF
    for byte in body:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return body + struct.pack("<H", crc)


class Valve:
    """The rules, with no pins and no clock."""

    def __init__(self, is_full: bool) -> None:
        self.is_full = is_full
        self.lease_ms = self.uptime_ms = self.lapsed_leases = self.float_cutouts = 0
        self._disagreed_ms = 0

    @property
    def is_open(self) -> bool:
        return self.lease_ms > 0

    def advance(self, elapsed_ms: int, float_says_full: bool) -> None:
        self.uptime_ms += elapsed_ms
        self._disagreed_ms = 0 if float_says_full == self.is_full else self._disagreed_ms + elapsed_ms
        if self._disagreed_ms >= (FULL_AFTER_MS if float_says_full else CLEAR_AFTER_MS):
            self.is_full, self._disagreed_ms = float_says_full, 0
        if self.is_open and self.is_full:
            self.lease_ms = 0
            self.float_cutouts += 1
        elif self.is_open:
            self.lease_ms = max(0, self.lease_ms - elapsed_ms)
            self.lapsed_leases += not self.is_open

    def open_for(self, lease_ms: int) -> None:
        self.lease_ms = 0 if self.is_full else lease_ms


def answer(valve: Valve, heard: bytes) -> bytes:
    """The reply to what was heard before a silence; nothing unless it ends in a good request for this unit."""
    request = heard[-8:]  # another unit's reply may have run into it
    if len(request) == 8 and _is_for_us(request) and request[1] <= 6:
        function, address, value = struct.unpack(">BHH", request[1:6])
        result = _write(valve, address, value) if function == 5 else _read(valve, function, address, value)
    elif len(heard) >= 4 and _is_for_us(heard) and 6 < heard[1] < 0x80:
        function, result = heard[1], NO_SUCH_FUNCTION
    else:
        return b""
    if isinstance(result, int):
        return with_crc(bytes([UNIT_ID, function | 0x80, result]))
    return with_crc(bytes([UNIT_ID, function]) + result)


def _is_for_us(frame: bytes) -> bool:
    return frame[0] == UNIT_ID and with_crc(frame[:-2]) == frame


def _read(valve: Valve, function: int, address: int, count: int) -> bytes | int:
    if function in (1, 2):
        bit = valve.is_open if function == 1 else valve.is_full
        return bytes([1, int(bit)]) if (address, count) == (0, 1) else NO_SUCH_ADDRESS
    if function != 4:
        return NO_SUCH_FUNCTION
    counts = (valve.lapsed_leases & 0xFFFF, valve.float_cutouts & 0xFFFF)
    registers = struct.pack(">IHHH", valve.uptime_ms // 1000, valve.lease_ms // 100, *counts)
    if count == 0 or 2 * (address + count) > len(registers):
        return NO_SUCH_ADDRESS
    return bytes([2 * count]) + registers[2 * address : 2 * (address + count)]


def _write(valve: Valve, address: int, value: int) -> bytes | int:
    if address == VALVE and value in (0x0000, 0xFF00):
        valve.open_for(PLAIN_LEASE_MS if value else 0)
    elif address == LEASE and 0 < value <= MAX_LEASE_TICKS:
        valve.open_for(100 * value)
    else:
        return ILLEGAL_VALUE if address in (VALVE, LEASE) else NO_SUCH_ADDRESS
    return struct.pack(">HH", address, value)


def serve(relay: Pin, float_switch: Pin, direction: Pin, uart: UART, watchdog: WDT) -> None:
    valve = Valve(bool(float_switch.value()))
    heard = reply = b""
    then = heard_at = replied_at = ticks_ms()
    while True:
        now = ticks_ms()
        valve.advance(ticks_diff(now, then), bool(float_switch.value()))
        then = now
        if uart.any():
            heard, heard_at = (heard + (uart.read(uart.any()) or b""))[-256:], now
        elif heard and ticks_diff(now, heard_at) >= SILENCE_MS:
            # Our own reply to a write, echoed by the transceiver, would renew the lease for ever.
            is_echo = heard == reply and ticks_diff(heard_at, replied_at) < ECHO_MS
            heard, reply = b"", b"" if is_echo else answer(valve, heard)
            if reply:
                direction.value(1)
                uart.write(reply)
                uart.flush()
                sleep_ms(11_000 // BAUD + 1)  # flush() can return with the last character still on its way
                direction.value(0)
                replied_at = ticks_ms()
        relay.value(RELAY_ON_LEVEL if valve.is_open else 1 - RELAY_ON_LEVEL)
        watchdog.feed()
        sleep_ms(1)


def main() -> None:
    relay = Pin(RELAY_PIN, Pin.OUT, value=1 - RELAY_ON_LEVEL)
    direction = Pin(DIRECTION_PIN, Pin.OUT, value=0)
    try:
        float_switch = Pin(FLOAT_PIN, Pin.IN, Pin.PULL_UP)
        sleep_ms(2000)  # a watchdog cannot be stopped, so leave time to break in and load a new file
        watchdog = WDT(timeout=WATCHDOG_MS)
        serve(relay, float_switch, direction, UART(UART_NUMBER, BAUD, tx=Pin(TX_PIN), rx=Pin(RX_PIN)), watchdog)
    finally:  # shut the valve and free the bus; the watchdog then restarts the board
        relay.value(1 - RELAY_ON_LEVEL)
        direction.value(0)


if __name__ == "__main__":
    main()
