"""Memory, idle CPU and mobile data of a real `tankwise agent` at a tank, with TLS and its default settings.

CPU is measured on the real clock. Traffic is a whole day on a fast one, counted in a proxy beneath TLS.
"""

import argparse
import asyncio
import json
import math
import platform
import tempfile
from itertools import pairwise
from pathlib import Path

import psutil

from agent.protocol.downlink import Timeline
from agent.protocol.schedule import Band, Schedule, intervals_between
from agent.protocol.uplink import Reading
from agent.runtime.clock import FastClock, SystemClock
from tests.agent.field import Field, until
from tests.agent.nodes import DAY_S, HOUR_S, MIDNIGHT_S, TANK, merged

SETTINGS = merged(TANK, {"scheme": "eight-tanks", "node": "T1", "tanks": {"T": None, "T1": TANK["tanks"]["T"]}})
INTERVALS = tuple((hour * HOUR_S, hour * HOUR_S + 5400) for hour in range(1, 24, 4))
ROLLOUTS = 4  # and as many reconnections
HEADER_BYTES, SEGMENT_BYTES = 52, 1348  # IPv4 and TCP with timestamps, on a mobile link's MTU of 1,400
PING_BYTES = 24  # in a TLS record
OPEN_AND_CLOSE_PACKETS = 7


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--idle-seconds", type=float, default=60, help="how long to watch the idle agent")
    parser.add_argument("--day-seconds", type=float, default=90, help="how long the fast day takes")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as idle, tempfile.TemporaryDirectory() as day:
        figures = asyncio.run(_idle(Path(idle), args.idle_seconds))
        figures |= asyncio.run(_day(Path(day), args.day_seconds))
    figures["rss_mib"] = max(figures["idle_rss_mib"], figures["day_rss_mib"])
    figures["machine"] = f"{psutil.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    args.out.parent.mkdir(parents=True, exist_ok=True)
    args.out.write_text(json.dumps(figures, indent=2) + "\n")
    print(json.dumps(figures, indent=2))


async def _idle(folder: Path, seconds: float) -> dict:
    async with Field(folder, SETTINGS, clock := SystemClock()) as field:
        process = psutil.Process(field.start_process().pid)
        await field.hand_over(_timeline(1, int(clock.utc_s())))
        await asyncio.sleep(3)
        before_s = sum(process.cpu_times()[:2])
        await asyncio.sleep(seconds)
        percent = 100 * (sum(process.cpu_times()[:2]) - before_s) / seconds
        return {"idle_cpu_percent": round(percent, 3), "idle_rss_mib": _peak_rss_mib(process)}


async def _day(folder: Path, seconds: float) -> dict:
    clock = FastClock(MIDNIGHT_S, DAY_S / seconds)
    # Loopback's delays are magnified with the clock, so they must not pass for outages. Polls cost no traffic.
    changes = {"broker": {"longest_retry_s": 0.01}, "timing": {"poll_s": 60, "receipt_timeout_s": clock.speed * 2}}
    async with Field(folder, merged(SETTINGS, changes), clock) as field:
        process = psutil.Process(field.start_process(**clock.environment()).pid)
        await until(lambda: field.status, "the agent to connect")
        start_s, first = clock.monotonic_s(), len(field.link.carried)
        for rollout in range(ROLLOUTS):
            for step in 1, 2:  # widen, narrow
                await field.hand_over(_timeline(2 * rollout + step, int(clock.utc_s())))
            await clock.sleep(DAY_S / ROLLOUTS / 2)
            field.link.cut(True)
            field.link.cut(False)
            await clock.sleep(start_s + (rollout + 1) * DAY_S / ROLLOUTS - clock.monotonic_s())
        carried, days = field.link.carried[first:], (clock.monotonic_s() - start_s) / DAY_S
        readings = sum(isinstance(record, Reading) for record in field.stored.values())
        # Keep-alives run on real time, so they are worked out from the silences.
        keepalive_s = field.config.broker.keepalive_s
        pings = sum(int((later - earlier) / keepalive_s) for (earlier, _), (later, _) in pairwise(carried))
        sizes = [size for _, size in carried] + [PING_BYTES] * 2 * pings
        # Every segment is charged an acknowledgement of its own.
        packets = 2 * sum(math.ceil(size / SEGMENT_BYTES) for size in sizes) + ROLLOUTS * OPEN_AND_CLOSE_PACKETS
        total_bytes = sum(sizes) + packets * HEADER_BYTES
        # If a slow machine skipped readings on the fast clock, the bill is scaled up to one a minute.
        return {
            "traffic_mb_per_day": round(total_bytes / 1e6 / min(days, readings / 1440), 3),
            "tls_mb_per_day": round(sum(sizes) / 1e6 / days, 3),
            "readings": readings,
            "pings": pings,
            "day_rss_mib": _peak_rss_mib(process),
        }


def _timeline(revision: int, now_s: int) -> Timeline:
    """Of a planner's size: a day and a half of ON intervals and half-hourly band points, and the repeating day."""
    end_s = now_s + 36 * HOUR_S
    on = intervals_between(Schedule(daily_on=INTERVALS), now_s, end_s)
    points, daily = ([(s, 12.345, 87.654) for s in range(*span, 1800)] for span in ((now_s, end_s), (0, DAY_S + 1)))
    schedule = Schedule(on=on, repeat_from_s=end_s, daily_on=INTERVALS)
    return Timeline(revision=revision, schedules={"T1": schedule}, bands={"T1": Band(points=points, daily=daily)})


def _peak_rss_mib(process: psutil.Process) -> float:
    status = Path(f"/proc/{process.pid}/status")
    lines = status.read_text().splitlines() if status.exists() else []
    peak_bytes = next((int(line.split()[1]) * 1024 for line in lines if line.startswith("VmHWM")), 0)
    return round(max(peak_bytes, process.memory_info().rss) / 2**20, 1)


if __name__ == "__main__":
    main()
