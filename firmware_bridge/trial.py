"""Trying one output by hand: out of its safe state for a few seconds, and back whatever happens."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Mapping
from pathlib import Path

from firmware_bridge.actuators import OutputState
from firmware_bridge.config import HardwareConfig
from firmware_bridge.errors import DeviceError
from firmware_bridge.hardware import Hardware

POLL_S = 0.1
TRIAL_LEASE_S = 3.0  # short, so that a trial sees it both renewed and lapsing


class TrialFailed(Exception):
    """Says what went wrong, and what to check."""


class Trial:
    def __init__(
        self,
        config: HardwareConfig,
        node_file: Path,
        say: Callable[[str], object],
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], Awaitable[None]] = asyncio.sleep,
    ) -> None:
        outputs = {
            name: output.model_copy(update={"lease_s": output.lease_s and TRIAL_LEASE_S})
            for name, output in Hardware(config, node_file).outputs.items()
        }
        self._hardware = Hardware(config.model_copy(update={"outputs": outputs}), node_file, clock, sleep)
        self._say, self._clock, self._sleep = say, clock, sleep

    async def run(self, name: str, hold_s: float, interlocks: Mapping[str, bool]) -> bool:
        """Whether all went well. The trial stops unless each switch in `interlocks` reads as given there."""
        async with self._hardware:
            try:
                await self._exercise(name, hold_s, interlocks)
                has_passed = True
            except (TrialFailed, DeviceError) as failure:
                self._say(f"{name}: FAILED: {failure}")
                has_passed = False
            finally:
                settling = asyncio.create_task(self._settle_safe([name]))
                while not settling.done():
                    with contextlib.suppress(asyncio.CancelledError):  # nothing may cut the way back short
                        await asyncio.wait([settling])
        return settling.result() and has_passed

    async def make_safe(self) -> bool:
        """Whether every output was seen to reach its safe state."""
        async with self._hardware:
            return await self._settle_safe(list(await self._hardware.make_safe()))

    async def _exercise(self, name: str, hold_s: float, interlocks: Mapping[str, bool]) -> None:
        output, started_s = self._hardware.outputs[name], self._clock()

        async def drive() -> OutputState:
            await self._check(interlocks)
            state = await self._hardware.drive(name, not output.is_safe_on)
            if state.fault:
                raise TrialFailed(describe(state))
            return state

        while (state := await drive()).is_moving:
            await self._sleep(POLL_S)
        self._say(f"{name}: {describe(state)} after {self._clock() - started_s:.1f} s")
        until_s = self._clock() + max(hold_s, TRIAL_LEASE_S + 1 if output.lease_s else 0)
        while self._clock() < until_s:
            await self._sleep(POLL_S)
            if output.lease_s and not await self._is_energised(name):
                raise TrialFailed('the relay dropped although its lease was renewed. Remove "lease_s" for this board')
            await drive()
        if output.lease_s:
            await self._check_lease_lapses(name, interlocks)

    async def _check_lease_lapses(self, name: str, interlocks: Mapping[str, bool]) -> None:
        until_s = self._clock() + TRIAL_LEASE_S + 1.5
        while await self._is_energised(name):
            if self._clock() > until_s:
                raise TrialFailed("the relay stayed on after its lease, so this board's timer protects nothing")
            await self._check(interlocks)
            await self._sleep(POLL_S)
        self._say(f"{name}: the lease held while it was renewed, and dropped the relay when it was not")

    async def _check(self, interlocks: Mapping[str, bool]) -> None:
        for switch, needed in interlocks.items():
            if await self._hardware.read_switch(switch) != needed:
                raise TrialFailed(f'the switch "{switch}" forbids it')

    async def _is_energised(self, name: str) -> bool:
        return any((await self._hardware.read_relays(name)).values())

    async def _settle_safe(self, names: list[str]) -> bool:
        """Retries through a lost frame or two, and waits for motors so that none is left driven."""
        hardware, is_safe = self._hardware, True
        for name in names:
            output, deadline_s = hardware.outputs[name], self._clock() + 6
            while (state := await hardware.drive(name, output.is_safe_on)).is_moving or (
                state.fault and self._clock() < deadline_s
            ):
                await self._sleep(POLL_S)
            while not state.fault and output.close_channel is not None and await self._is_driven(name):
                await self._sleep(POLL_S)
                state = await hardware.drive(name, output.is_safe_on)
            is_safe &= not state.fault
            self._say(f"{name}: NOT SAFE: {describe(state)}" if state.fault else f"{name}: safe, {describe(state)}")
        return is_safe

    async def _is_driven(self, name: str) -> bool:
        try:
            return await self._is_energised(name)
        except DeviceError:
            return True  # the next drive reports it


_FAULTS = {
    "unreachable": "its board or one of its switches does not answer",
    "not_following": "the relay ignores writes. Check the channel and its mode, and that no agent is running",
    "jammed": "its position switch disagrees. Check the valve or contactor, the switch and travel_s",
    "dropped_out": "the relay dropped out by itself. Check the board's supply",
}


def describe(state: OutputState) -> str:
    return _FAULTS[state.fault] if state.fault else "on" if state.is_on else "off"
