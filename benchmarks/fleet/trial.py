"""What the district is put through, stage by stage. Each stage gives its figures."""

import asyncio
import itertools
import time
from contextlib import asynccontextmanager

import numpy as np

from agent.protocol.topics import Channel
from agent.protocol.uplink import DeviceReading, Reading, Telemetry
from agent.protocol.wire import MAX_UPLINK_BYTES
from benchmarks.fleet.nodes import STREAM, Fleet
from planner.scheme.model import DAY_S
from planner.service import phrases, queries
from planner.service.actions import Actions
from planner.service.control.rollout import Step
from planner.service.control.state import Trigger
from planner.service.maintenance.backups import back_up
from planner.service.maintenance.rollup import Rollup
from planner.settings import StorageSettings

BACKLOG = 6 * 60
_LONGEST_WAIT_S = 600
_DOWN_S = 3
_BUSY = "SELECT count(*) FROM schemes WHERE urgency > 0"


async def until(condition, what, every_s=0.25):
    """Gives the seconds that it took. The condition runs in a thread, so that the nodes go on meanwhile."""
    began_s = time.monotonic()
    while not await asyncio.to_thread(condition):
        if time.monotonic() > began_s + _LONGEST_WAIT_S:
            raise TimeoutError(f"gave up waiting for {what}")
        await asyncio.sleep(every_s)
    return time.monotonic() - began_s


def p99(values):
    return float(np.quantile(values, 0.99, method="higher")) if values else None


class Trial:
    def __init__(self, rig):
        self.rig, self.figures = rig, {"schemes": len(rig.schemes)}
        self.fleet = Fleet(rig.schemes, rig.broker.port, [rig.engine.keyring.current.public])

    @asynccontextmanager
    async def stage(self, name):
        print(f"{len(self.rig.schemes)} schemes: {name}", flush=True)
        began_s, cpu_s, peak_mib = time.monotonic(), self.rig.cpu_s(), self.rig.memory_mib()

        async def watch():
            while True:
                await asyncio.sleep(4)
                for part, mib in (await asyncio.to_thread(self.rig.memory_mib)).items():
                    peak_mib[part] = max(peak_mib[part], mib)

        figures, watching = self.figures.setdefault(name, {}), asyncio.create_task(watch())
        try:
            yield figures
        finally:
            watching.cancel()
        used_s = {part: total_s - cpu_s[part] for part, total_s in self.rig.cpu_s().items()}
        figures |= {"seconds": time.monotonic() - began_s, "cpu_s": used_s, "peak_mib": peak_mib}

    async def first_plans(self):
        """From the services' start until every scheme's daily plan is on its nodes."""
        rig = self.rig
        async with self.stage("first_plans") as figures:
            await until(lambda: all(one.has_connected() for one in rig.services), "the services")
            await self.fleet.connect()
            self.fleet.read_each_minute()
            planned = "SELECT count(DISTINCT scheme) FROM plans"
            await until(lambda: rig.ask(planned)[0][0] == len(rig.schemes) and not rig.ask(_BUSY)[0][0], "plans", 1)
            figures["daily_plans"] = rig.ask("SELECT count(*) FROM plans WHERE is_daily")[0][0]

    async def steady(self, seconds):
        began_s = time.monotonic()
        async with self.stage("steady") as figures:
            await asyncio.sleep(seconds)
        waits_s = self.fleet.waits_s(began_s, began_s + seconds)
        figures |= {"readings": len(waits_s), "ingest_p99_s": p99(waits_s)}

    async def flood(self, seconds):
        """One node sends 500 messages a second, and one that is too large, while the others go on."""
        node, seqs, began_s = self.fleet.nodes[1], itertools.count(), time.monotonic()
        async with self.stage("flood") as figures:
            while time.monotonic() < began_s + seconds:
                for seq in itertools.islice(seqs, 50):
                    reading = Reading(seq=seq, at_s=int(time.time()), devices={node.device: DeviceReading()})
                    node.publish(Telemetry(stream="flood", readings=[reading]))
                node.client.publish(node.address.topic(Channel.LIVE), b" " * (MAX_UPLINK_BYTES + 1))
                await asyncio.sleep(0.1)
        waits_s = self.fleet.waits_s(began_s, began_s + seconds, but=node)
        stored = self.rig.ask("SELECT count(*) FROM readings WHERE stream = 'flood'")[0][0]
        figures |= {"sent": next(seqs), "stored": stored, "others_ingest_p99_s": p99(waits_s)}

    async def mass_return(self):
        """Every node comes back with six hours of readings, and every scheme wants a replan for it."""
        fleet = self.fleet
        fleet.disconnect()
        await until(lambda: not any(node.is_up for node in fleet.nodes), "the nodes to be away")
        for node in fleet.nodes:
            node.add_backlog(BACKLOG)
            node.read()
        await asyncio.to_thread(self._want_routine_replans, self.rig.schemes)

        def has_backlog():
            return any(len(node.waiting) > BACKLOG // 10 for node in fleet.nodes)

        began_s, urgent = time.monotonic(), []
        async with self.stage("mass_return") as figures:
            await fleet.connect()
            figures["connect_s"] = time.monotonic() - began_s
            storing = asyncio.create_task(until(lambda: not has_backlog(), "the backlog"))
            # From the back of the queue; by turns a node asks and an operator does.
            for number, scheme in enumerate(reversed(self.rig.schemes)):
                urgent.append(asyncio.create_task(self._urgent_replan_s(scheme, is_by_node=number % 2 == 0)))
                if (await asyncio.wait([storing], timeout=5))[0]:
                    break
            await storing
        ended_s = time.monotonic()
        figures["replans_still_queued"] = self.rig.ask("SELECT count(*) FROM procrastinate_jobs")[0][0]
        figures |= {"readings": BACKLOG * len(fleet.nodes), "urgent_replans_s": await asyncio.gather(*urgent)}
        figures["live_ingest_p99_s"] = p99(fleet.waits_s(began_s, ended_s))

    def _want_routine_replans(self, schemes):
        """Six hours are not waited out, so no node is found lost. This is the request that its return would make."""
        for scheme in schemes:
            with self.rig.engine.context(scheme, time.time()) as (_, context):
                context.request_replan(Trigger.LINK, phrases.NODE_BACK(node=context.site.nodes[0].id))

    async def _urgent_replan_s(self, scheme, is_by_node):
        """From the request until all three steps of a new plan's rollout are acknowledged by every node."""
        engine, nodes = self.rig.engine, self.fleet.schemes[scheme]
        began_s, asked_s = time.monotonic(), int(time.time())
        if is_by_node:
            nodes[-1].ask_for_replan()
        else:
            await asyncio.to_thread(Actions(engine, scheme, "benchmark", time.time()).replan)
        newest = "SELECT coalesce(max(made_s), 0) FROM plans WHERE scheme = :scheme"

        def is_done():
            return self.rig.ask(newest, scheme=scheme)[0][0] >= asked_s and self._is_settled(scheme)

        await until(is_done, f"the urgent replan of {scheme}")
        return time.monotonic() - began_s

    def _is_settled(self, scheme):
        """Nothing is wanted, and every node holds just what the service believes it does."""
        with self.rig.engine.database.begin() as connection:
            state = queries.scheme_state(connection, scheme)
        if state.planning or state.replan_requests or state.rollout.step != Step.DONE:
            return False
        held = {node.device: node.timeline and node.timeline.revision for node in self.fleet.schemes[scheme]}
        return held == {node: timelines.latest.revision for node, timelines in state.rollout.timelines.items()}

    async def kills(self):
        """Each part is killed with no warning, amid plans, rollouts and backlog, and is started again."""
        rig, figures = self.rig, self.figures.setdefault("kills", {})
        print(f"{len(rig.schemes)} schemes: kills", flush=True)
        victims = {"worker": rig.workers[0], "service": rig.services[0], "database": rig.database, "broker": rig.broker}
        doing = "SELECT id FROM procrastinate_jobs WHERE status = 'doing'"
        for number, (name, victim) in enumerate(victims.items()):
            await asyncio.to_thread(self._want_routine_replans, rig.schemes[number::4][:25])
            await until(lambda: len(rig.ask(doing)) >= min(2, len(rig.schemes) // 8), "work to begin", 0.02)
            for node in self.fleet.nodes[number::20]:
                node.add_backlog(BACKLOG)
            await asyncio.sleep(0.3)
            figures[name] = {"schemes_busy": rig.ask(_BUSY)[0][0], "readings_on_their_way": self.fleet.waiting}
            await asyncio.to_thread(victim.kill)
            if name == "worker":
                held, its = [row.id for row in rig.ask(doing)], "SELECT FROM procrastinate_jobs WHERE id = ANY(:ids)"
                taking_up = asyncio.create_task(until(lambda: not rig.ask(its, ids=held), "its job"))  # noqa: B023
            await asyncio.sleep(_DOWN_S)
            await asyncio.to_thread(victim.start)
            if name == "worker":
                figures[name]["job_done_by_another_s"] = await taking_up
            await asyncio.sleep(_DOWN_S)
            await until(lambda: all(one.has_connected() for one in rig.services), "the services")
        figures["settled_s"] = await self.settle()

    async def settle(self):
        fleet, began_s = self.fleet, time.monotonic()
        await until(lambda: all(node.is_up for node in fleet.nodes), "the nodes")
        await until(lambda: not self.rig.ask(_BUSY)[0][0], "the rollouts", 1)
        fleet.is_reading = False
        await until(lambda: not fleet.waiting, "the receipts")
        return time.monotonic() - began_s

    def upkeep(self):
        """A backup beside the running services, and then the roll-up of every reading, as if weeks had passed."""
        database, began_s = self.rig.engine.database, time.monotonic()
        readings = back_up(database, self.rig.folder / "backup.db")["readings"]
        backed_up_s = time.monotonic()
        list(Rollup(database, StorageSettings()).steps(time.time() + 40 * DAY_S))
        self.figures["upkeep"] = {
            "readings": readings,
            "backup_s": backed_up_s - began_s,
            "rollup_s": time.monotonic() - backed_up_s,
            "readings_in_hours": self.rig.ask("SELECT sum(readings) FROM hourly_readings")[0][0],
        }

    def count(self):
        """What the nodes made and were told is stored, against what the database holds."""
        query = "SELECT scheme, node, count(*), count(DISTINCT seq) FROM readings WHERE stream = :stream GROUP BY 1, 2"
        stored = {(scheme, node): counts for scheme, node, *counts in self.rig.ask(query, stream=STREAM)}
        fleet, programs = self.fleet, [*self.rig.services, *self.rig.workers]
        counts = [(node.made, *stored.get((node.address.scheme, node.device), (0, 0))) for node in fleet.nodes]
        size_bytes, plan_bytes = self.rig.ask("SELECT pg_total_relation_size('readings'), pg_table_size('plans')")[0]
        self.figures["in_all"] = {
            "readings_made": sum(made for made, _, _ in counts),
            "readings_sent": fleet.sent,
            "readings_lost": sum(max(made - different, 0) for made, _, different in counts),
            "readings_twice": sum(max(rows - made, rows - different) for made, rows, different in counts),
            "timelines_checked": fleet.timelines,
            "unsafe_timelines": fleet.unsafe,
            "rollouts_unfinished": sum(not self._is_settled(scheme) for scheme in self.rig.schemes),
            "tracebacks": sum(program.said("Traceback") for program in programs),
            "bytes_per_reading": size_bytes / sum(rows for _, rows, _ in counts),
            "bytes_per_plan": plan_bytes / self.rig.ask("SELECT count(*) FROM plans")[0][0],
        }
