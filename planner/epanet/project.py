"""The one adapter over epanet-plus. It writes nothing to the working directory."""

import os
import re
import tempfile
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Self

import epanet as toolkit
import numpy as np
from epanet_plus import EpanetConstants as EN

from planner.arrays import Floats
from planner.epanet.inp import LINK_SECTIONS, NODE_SECTIONS, Inp, Line, parse_inp
from userfiles.errors import InputError

__all__ = ["EN", "EpanetError", "Project", "toolkit"]

FIRST_ERROR_CODE = 100  # lower codes are warnings
UNBALANCED = 1  # the warning that no solution was found
KW_PER_HP = 0.7457
PATIENT_OPTIONS = {EN.EN_MAXCHECK: 0, EN.EN_TRIALS: 400, EN.EN_ACCURACY: 1e-3}
"""EPANET settles when it leaves check valves alone until the flows have converged. Rounding can also keep it from a
fine accuracy for ever, so this asks for its default one."""

# EPANET's own factors, so that a network gives the same flows in any of its units.
_PER_CFS = {
    **{"CFS": 1.0, "GPM": 448.831, "MGD": 0.64632, "IMGD": 0.5382, "AFD": 1.9837},
    **{"LPS": 28.317, "LPM": 1699.0, "MLD": 2.4466, "CMH": 101.94, "CMD": 2446.6, "CMS": 0.028317},
}
_REMEDIES = {
    202: "Write a plain number with a decimal point, within the range that EPANET allows.",
    203: "Correct the node's id, or add it under [JUNCTIONS].",
    204: "Correct the link's id, or add the link.",
    205: "Correct the pattern's id, or add it under [PATTERNS].",
    206: "Correct the curve's id, or add it under [CURVES].",
    215: "Give each node, and each link, an id of its own.",
    224: "Add the source under [RESERVOIRS].",
    233: "Join the node to the network, or delete it.",
    234: "Join the node to the network, or delete it.",
}


class EpanetError(InputError):
    def __init__(self, place: object, cause: str, remedy: str, code: int = 0) -> None:
        super().__init__(place, cause, remedy)
        self.code = code


class Project:
    """An open network. Indices count from 1, and values are in the file's units, as in the toolkit.

    It pickles as its `inp`, so changes made through the toolkit do not travel. One thread at a time may use it.
    """

    handle: int | None = None
    """For a hot loop that calls `toolkit.EN_...(project.handle, ...)` itself; each returns (code, *values)."""

    def __init__(self, inp: Inp) -> None:
        self.inp = inp
        if self._open(os.devnull):
            raise self._explain_failure()
        self._correct_powers()

    def call(self, name: str, *arguments: object) -> Any:
        """A toolkit function by name, such as "EN_getcount". Errors raise; warnings pass."""
        code, *values = getattr(toolkit, name)(self.handle, *arguments)
        self.check(code)
        return values[0] if len(values) == 1 else tuple(values)

    def check(self, code: int) -> None:
        if code >= FIRST_ERROR_CODE:
            cause = f"EPANET stopped with {toolkit.EN_geterror(code)[1]}"
            raise EpanetError(self.inp.path, cause, _remedy(code), code)

    def solve_once(self) -> bool:
        """Solve time zero with the patient options, which stay set. False when there is no solution."""
        for option, value in PATIENT_OPTIONS.items():
            self.call("EN_setoption", option, value)
        self.call("EN_openH")
        self.call("EN_initH", EN.EN_INITFLOW)
        code: int = toolkit.EN_runH(self.handle)[0]
        return code != UNBALANCED and code < FIRST_ERROR_CODE

    def link_values(self, quantity: int) -> Floats:
        """For every link, at index - 1. The toolkit's `_NPY` calls are quicker, but never free what they return."""
        return np.array(self.call("EN_getlinkvalues", quantity), np.float64)

    def node_values(self, quantity: int) -> Floats:
        return np.array(self.call("EN_getnodevalues", quantity), np.float64)

    @cached_property
    def links(self) -> dict[str, int]:
        """Each id's index, as the file was opened."""
        return {self.call("EN_getlinkid", i): i for i in range(1, self.call("EN_getcount", EN.EN_LINKCOUNT) + 1)}

    @cached_property
    def nodes(self) -> dict[str, int]:
        return {self.call("EN_getnodeid", i): i for i in range(1, self.call("EN_getcount", EN.EN_NODECOUNT) + 1)}

    @cached_property
    def power_pumps(self) -> dict[str, int]:
        """The pumps that have a constant power in place of a curve, each with its index."""
        pumps = {line.id: self.call("EN_getlinkindex", line.id) for line in self.inp.lines("PUMPS")}
        return {pump: link for pump, link in pumps.items() if self.call("EN_getpumptype", link) == EN.EN_CONST_HP}

    @property
    def flow_unit(self) -> str:
        return list(_PER_CFS)[int(self.call("EN_getflowunits"))]

    @property
    def lps_per_flow_unit(self) -> float:
        return _PER_CFS["LPS"] / _PER_CFS[self.flow_unit]

    @property
    def metres_per_length_unit(self) -> float:
        return 1.0 if self.call("EN_getflowunits") >= EN.EN_LPS else 0.3048

    def saved(self) -> Inp:
        """The network as it now stands in the toolkit."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "saved.inp"
            self.call("EN_saveinpfile", str(path))
            return parse_inp(path.read_text("utf-8", errors="replace"), self.inp.path)

    def close(self) -> None:
        if self.handle is not None:
            toolkit.EN_closeH(self.handle)
            toolkit.EN_close(self.handle)
            toolkit.EN_deleteproject(self.handle)
            self.handle = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        if toolkit is not None:  # None while the interpreter shuts down
            self.close()

    def __reduce__(self) -> tuple[type[Self], tuple[Inp]]:
        return type(self), (self.inp,)

    def _open(self, report: str) -> int:
        """The error code, or 0. EPANET checks pumps, tanks and connections only when its solver opens."""
        self.close()
        self.handle = toolkit.EN_createproject()[1]
        code: int = toolkit.EN_openfrombuffer(self.handle, self.inp.text(), "", report, "")[0]
        if code < FIRST_ERROR_CODE:
            toolkit.EN_setstatusreport(self.handle, 0)
            code = toolkit.EN_openH(self.handle)[0]
            toolkit.EN_closeH(self.handle)
        return code if code >= FIRST_ERROR_CODE else 0

    def _correct_powers(self) -> None:
        """EPANET 2.3 reads a metric POWER as 1.341 times what is written. Setting it afterwards works as it should."""
        if self.metres_per_length_unit == 1 and self.power_pumps and _overstates_metric_power():
            for link in self.power_pumps.values():
                power_kw = self.call("EN_getlinkvalue", link, EN.EN_PUMP_POWER) * KW_PER_HP
                self.call("EN_setlinkvalue", link, EN.EN_PUMP_POWER, power_kw)

    def _explain_failure(self) -> EpanetError:
        """EPANET gives the particulars only in its report, so the file is opened again with one."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "report.txt"
            code = self._open(str(path))
            self.close()
            report = path.read_text("utf-8", errors="replace") if path.exists() else ""
        found = re.search(r"Error (\d+): *(.*)\n(.*)", report)
        if not found:
            return EpanetError(self.inp.path, toolkit.EN_geterror(code)[1], _remedy(code), code)
        code, message = int(found[1]), " ".join(found[2].rstrip(": ").split())
        line = self._line_of(message, found[3].split())
        return EpanetError(self.inp.place(line), f"{message} (EPANET error {code})", _remedy(code), code)

    def _line_of(self, message: str, quoted: list[str]) -> Line | None:
        section = re.search(r"\[(\w+)\]", message)
        for line in reversed(self.inp.lines(section[1] if section else "RULES")):
            if line.text.split() == quoted:
                return line
        sections = ("CURVES",) if "curve" in message and "pump" not in message else NODE_SECTIONS
        named = self.inp.lines(*(LINK_SECTIONS if "pump" in message else sections))
        return next((line for line in named if message.endswith(f" {line.id}")), None)


@cache
def _overstates_metric_power() -> bool:
    """Tries this build of EPANET, so that a mended one is left alone: 9.81 kW lifts 100 L/s by 10 m."""
    text = (
        "[JUNCTIONS]\nJ 0\n[RESERVOIRS]\nLOW 0\nHIGH 10\n[PIPES]\nP J HIGH 1 1000 130\n"
        "[PUMPS]\nM LOW J POWER 9.81\n[OPTIONS]\nUnits LPS\n[END]\n"
    )
    handle = toolkit.EN_createproject()[1]
    toolkit.EN_openfrombuffer(handle, text, "", os.devnull, "")
    toolkit.EN_openH(handle)
    toolkit.EN_initH(handle, EN.EN_INITFLOW)
    toolkit.EN_runH(handle)
    flow_lps: float = toolkit.EN_getlinkvalue(handle, 1, EN.EN_FLOW)[1]
    toolkit.EN_closeH(handle)
    toolkit.EN_close(handle)
    toolkit.EN_deleteproject(handle)
    return abs(flow_lps * KW_PER_HP - 100) < 1


def _remedy(code: int) -> str:
    return _REMEDIES.get(code, "Correct it, and check that the network runs in EPANET.")
