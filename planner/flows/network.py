"""Flows from an EPANET network."""

import threading
from typing import Any

import numpy as np

from planner.arrays import Floats
from planner.epanet.inp import Inp
from planner.epanet.project import EN, FIRST_ERROR_CODE, Project, toolkit
from planner.epanet.top_fed import make_top_fed
from planner.flows.base import StateFlow
from planner.scheme.model import Scheme, State

_BACKFLOW_LPS = 1e-3  # EPANET's closed links leak less than this
_UNBALANCED = 1  # EPANET's warning that it found no solution
_REMEMBERED_STATES = 2048


class NetworkFlows:
    """Each state is solved from a cold start. A warm one saves a third of the time, but then the last digits depend
    on what was asked before, and the same seed would no longer give the same plan.
    """

    def __init__(self, inp: Inp, scheme: Scheme) -> None:
        self._scheme = scheme
        self._inp, self._signs = inp, make_top_fed(inp, scheme)
        self.notices = tuple(self._inp.notices)
        self._open()

    def listed_states(self) -> None:
        return None

    def in_state(self, on: State) -> StateFlow:
        flow = self._remembered.get(on)
        if flow is None:
            if not on or (self._pumps and self._pumps.isdisjoint(on)):
                return self._nothing
            with self._lock:
                flow = self._solve(on)
            if len(self._remembered) >= _REMEMBERED_STATES:
                self._remembered.clear()
            self._remembered[on] = flow
        return flow

    def pump_speeds(self) -> dict[str, float]:
        return {
            pump: self._project.call("EN_getlinkvalue", self._links[pump], EN.EN_INITSETTING) for pump in self._pumps
        }

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("_scheme", "_inp", "_signs", "notices")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._open()

    def _open(self) -> None:
        scheme = self._scheme
        self._project = project = Project(self._inp)
        self._links = {tank.id: project.links[tank.valve or ""] for tank in scheme.tanks}
        self._valve_positions = np.array(list(self._links.values())) - 1
        self._links |= {pump: project.links[pump] for pump in scheme.pump_ids}
        self._pumps = frozenset(scheme.pump_ids)
        self._to_lps = np.array(self._signs) * project.lps_per_flow_unit
        self._nothing = StateFlow(np.zeros(len(scheme.tanks)), 0.0)
        self._remembered: dict[State, StateFlow] = {}
        self._lock = threading.Lock()
        self._on: State = frozenset()
        project.call("EN_setreport", "MESSAGES NO")
        project.call("EN_openH")
        project.check(self._run(frozenset(self._links)))

    def _solve(self, on: State) -> StateFlow:
        """A top inlet cannot run backwards, so one that would is shut and the rest are solved again."""
        is_coaxed = False
        while True:
            code = self._run(on)
            if code == _UNBALANCED or code >= FIRST_ERROR_CODE:
                code, is_coaxed = self._run_patiently(on), True
            if code == _UNBALANCED or code >= FIRST_ERROR_CODE:
                return self._nothing  # a state that gives no water is one that no plan uses
            inflow_lps: Floats = self._project.link_values(EN.EN_FLOW)[self._valve_positions] * self._to_lps
            if inflow_lps.min() >= -_BACKFLOW_LPS:
                break
            on -= {self._scheme.tank_ids[index] for index in np.flatnonzero(inflow_lps < -_BACKFLOW_LPS)}
        handle, power_kw = self._project.handle, 0.0
        for pump in self._scheme.pump_ids:
            power_kw += toolkit.EN_getlinkvalue(handle, self._links[pump], EN.EN_ENERGY)[1]
        # EPANET cannot replay a coaxed state with the file's own options, so plans should prefer others.
        return StateFlow(np.maximum(inflow_lps, 0), power_kw, is_predicted=is_coaxed)

    def _run_patiently(self, on: State) -> int:
        """With a big pump and few open valves, EPANET flips check valves for ever and ends on wild flows.

        It settles when it leaves them alone until the flows have converged. Rounding can also keep it from a fine
        accuracy for ever, so this asks for its default one.
        """
        patient = {EN.EN_MAXCHECK: 0, EN.EN_TRIALS: 400, EN.EN_ACCURACY: 1e-3}
        usual = {option: self._project.call("EN_getoption", option) for option in patient}
        for option, value in patient.items():
            self._project.call("EN_setoption", option, value)
        code = self._run(on)
        for option, value in usual.items():
            self._project.call("EN_setoption", option, value)
        return code

    def _run(self, on: State) -> int:
        handle = self._project.handle
        for device, link in [(device, self._links[device]) for device in on ^ self._on]:
            toolkit.EN_setlinkvalue(handle, link, EN.EN_INITSTATUS, device in on)
        self._on = on
        toolkit.EN_initH(handle, EN.EN_INITFLOW)
        code: int = toolkit.EN_runH(handle)[0]
        return code
