"""The board's hardware, for the Unix port of MicroPython. The UART is stdin and stdout; pin changes go to stderr."""

import os
import select
import sys
import time


def files():
    return [entry[0] for entry in os.ilistdir()]


class Pin:
    IN, OUT, PULL_UP = range(3)

    def __init__(self, number, mode=None, pull=None, value=None):
        self.number, self.level = number, None
        if mode == Pin.OUT:
            self.value(value)

    def value(self, level=None):
        if level is None:
            return int("full" in files())
        if level != self.level:
            self.level = level
            sys.stderr.write(f"pin {self.number} {level}\n")
        return None


class UART:
    def __init__(self, number, baud, tx, rx):
        self.poll = select.poll()
        self.poll.register(sys.stdin, select.POLLIN)
        sys.stderr.write("ready\n")

    def any(self):
        if "crash" in files():
            raise OSError("the UART has failed")
        return len(self.poll.poll(0))

    def read(self, count):
        data = b""
        while self.poll.poll(0):
            data += sys.stdin.buffer.read(1)
        return data

    def write(self, data):
        sys.stdout.buffer.write(data)

    def flush(self):
        pass


class WDT:
    def __init__(self, timeout):
        self.told_ms = time.ticks_ms()
        sys.stderr.write(f"watchdog {timeout}\n")

    def feed(self):
        if time.ticks_diff(time.ticks_ms(), self.told_ms) > 200:
            self.told_ms = time.ticks_ms()
            sys.stderr.write("fed\n")
