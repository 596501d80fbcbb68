"""Replays a day's plan second by second against every limit, with none of the planner's own arithmetic."""

import numpy as np

DAY = 86_400
SECONDS = np.arange(DAY)


def referee(scheme, flows, plan, levels=None):
    """What the plan breaks."""
    edges = [plan.slots[0].start_s, *(slot.end_s for slot in plan.slots)]
    assert edges[0] == 0 and edges[-1] == DAY and edges[:-1] == [slot.start_s for slot in plan.slots]
    assert levels is None or all(abs(plan.initial_m3[name] - m3) < 1e-6 for name, m3 in levels.items())
    day = _Day(scheme, flows, plan, np.diff(edges), is_repeating=levels is None)
    return [*day.station_faults(), *day.device_faults(), *day.level_faults(), *day.account_faults()]


def _within(windows):
    inside = [(SECONDS - one.from_s) % DAY < ((one.to_s - one.from_s) % DAY or DAY) for one in windows]
    return np.any(inside, axis=0) if windows else np.ones(DAY, bool)


def _changes(states):
    return [index for index, state in enumerate(states) if state != states[index - 1]]


class _Day:
    def __init__(self, scheme, flows, plan, lengths, is_repeating):
        self.scheme, self.upstream, self.plan, self.is_repeating = scheme, scheme.upstream, plan, is_repeating
        self.starts = np.array([slot.start_s for slot in plan.slots])
        self.gain = {
            node.id: np.zeros(DAY) for node in (*scheme.tanks, *self.upstream.reservoirs, *self.upstream.sources)
        }
        villages = [flows.in_state(slot.on & {*scheme.tank_ids, *scheme.pump_ids}) for slot in plan.slots]
        self.kw, self.lps = np.repeat([flow.power_kw for flow in villages], lengths).astype(float), {}
        for index, tank in enumerate(scheme.tanks):
            self._carry(tank.id, tank.origin, tank.id, np.repeat([one.inflow_lps[index] for one in villages], lengths))
        for station in self.upstream.stations:
            known = {one.on: (one.flow_lps, one.power_kw) for one in station.combinations} | {frozenset(): (0, 0)}
            lps, kw = np.repeat([known[on] for on in self._states(station.devices)], lengths, axis=0).T
            self._carry(station.id, station.origin, station.destination, lps)
            self.kw += kw

    def _carry(self, name, origin, destination, lps):
        self.lps[name] = lps
        self.gain[origin] -= lps / 1000
        self.gain[destination] += lps / 1000

    def _states(self, devices):
        return [slot.on & set(devices) for slot in self.plan.slots]

    def _shortest_s(self, changes):
        return np.diff([*self.starts[changes], DAY + self.starts[changes[0]]]).min() if changes else np.inf

    def station_faults(self):
        for station in self.upstream.stations:
            states, lps = self._states(station.devices), self.lps[station.id]
            changes = _changes(states)
            most_changed = max((len(states[at] ^ states[at - 1]) for at in changes), default=0)
            faults = {
                "off the quarter hour": (self.starts[changes] % 900).any(),
                "switches too soon": self._shortest_s(changes) < station.min_switch_s,
                "switches too often": station.max_switchings is not None and len(changes) > station.max_switchings,
                "changes too many pumps": most_changed > (station.max_pumps_changed or np.inf),
                "ramps too fast": np.abs(lps - np.roll(lps, 1)).max() > (station.max_ramp_lps or np.inf) + 1e-6,
                "runs outside its hours": lps[~_within(station.supply)].any(),
            }
            yield from (f"{station.id} {fault}" for fault, is_so in faults.items() if is_so)
        for link in self.upstream.links:
            if np.max(sum(self.lps[station] for station in link.stations)) > link.max_lps + 1e-6:
                yield f"{link.id} is overloaded"

    def device_faults(self):
        scheme, limits = self.scheme, self.scheme.limits
        if any(lps[~_within(scheme.supply)].any() for lps in self.lps.values()):
            yield "water flows with no supply"
        if self._shortest_s(_changes(self._states(scheme.tank_ids + scheme.pump_ids))) < limits.min_slot_s:
            yield "the villages switch too soon"
        for device in scheme.tank_ids + scheme.pump_ids:
            min_s = limits.min_pump_s if device in scheme.pump_ids else limits.min_valve_s
            if self._shortest_s(_changes(self._states([device]))) < min_s:
                yield f"{device} switches too soon"
        for pump in scheme.pump_ids + self.upstream.pump_ids:
            if limits.max_pump_starts is not None and len(_changes(self._states([pump]))) > 2 * limits.max_pump_starts:
                yield f"{pump} starts too often"

    def level_faults(self):
        for store in (*self.scheme.tanks, *self.upstream.reservoirs):
            pattern, first = np.array(store.pattern, float), self.plan.initial_m3[store.id]
            draw = pattern[SECONDS * len(pattern) // DAY] / pattern.mean() * store.daily_demand_m3 / DAY
            m3 = first + np.cumsum(self.gain[store.id] - draw * self.plan.shares.get(store.id, 0))
            (low, high), slack = self.scheme.working_range_m3(store), 0.005 * store.capacity_m3
            if not self.is_repeating:
                low, high = min(low, first), max(high, first)
            if m3.min() < low - slack or m3.max() > high + slack:
                yield f"{store.id} leaves its range"
            if self.is_repeating and abs(m3[-1] - first) > getattr(store, "end_band", 0) * store.capacity_m3 + slack:
                yield f"{store.id} ends too far from its start"
            if abs(m3[-1] - self.plan.final_m3[store.id]) > slack:
                yield f"{store.id} does not end where the plan says"

    def account_faults(self):
        price = np.full(DAY, self.scheme.tariff[-1].price_per_kwh if self.scheme.tariff else 1.0)
        for band in self.scheme.tariff:
            price[band.from_s :] = band.price_per_kwh
        if not np.allclose(
            [self.kw @ price / 3600, self.kw.sum() / 3600], [self.plan.cost, self.plan.energy_kwh], 1e-4
        ):
            yield "the cost is misstated"
        for source in self.upstream.sources:
            drawn, its = -self.gain[source.id].sum(), self.plan.sources[source.id]
            most = np.inf if source.max_daily_m3 is None else source.max_daily_m3 * 1.001 + 0.05
            if (
                abs(drawn - its.drawn_m3) > 0.01
                or not max(drawn, source.min_daily_m3) - 0.01 <= its.production_m3 <= most
            ):
                yield f"{source.id} is overdrawn or misstated"
