"""A draft is planned briefly before it is written, so that its user hears at once if it cannot work."""

import copy
import tempfile
import time
from pathlib import Path

from planner.draft.draft import Draft
from planner.flows.base import Flows, StateFlow
from planner.flows.load import load_flows
from planner.scheduling.request import Settings
from planner.scheduling.scheduler import scheduler_for
from planner.scheme.horizon import plan_file_day
from planner.scheme.load import load_scheme
from planner.scheme.model import State
from userfiles.errors import InputError
from userfiles.phrase import sentences

_BRIEFLY = Settings(time_limit_s=2, effort=0.02, ration_to_keep_range=True)
_LONGEST_S = 4
_UNDECIDED = "No valid plan was found in its few seconds. `tankwise plan` searches for longer."


class _TimedFlows:
    """Ends the trial of a network whose states are so slow to solve that the search could not even begin."""

    def __init__(self, flows: Flows) -> None:
        self._flows, self._end_s = flows, time.monotonic() + _LONGEST_S

    def listed_states(self) -> None:
        return None

    def in_state(self, on: State) -> StateFlow:
        if time.monotonic() > self._end_s:
            raise TimeoutError
        return self._flows.in_state(on)


def try_plan(draft: Draft) -> list[str]:
    """What came of it, in sentences. The draft's flows are from a network."""
    draft = copy.deepcopy(draft)
    draft.fill_gaps()
    with tempfile.TemporaryDirectory() as name:
        path = Path(name) / f"{draft.flows_path.stem}.toml"
        path.write_text(draft.toml("UTC"), "utf-8")
        path.with_name(draft.flows_path.name).write_text(draft.flows_text, "utf-8")
        try:
            scheme = load_scheme(path)
            plan = scheduler_for(scheme, _TimedFlows(load_flows(scheme))).plan_day(plan_file_day(scheme), _BRIEFLY)
        except TimeoutError:
            return [_UNDECIDED]
        except InputError as error:
            return [f"CHECK: it cannot be planned as it stands: {error.cause.rstrip('.')}. {error.remedy}"]
    if plan.violations:
        return [_UNDECIDED]
    if plan.served_fraction < 0.999:
        outcome = f"CHECK: the worst-served tank got {plan.served_fraction:.1%} of its demand."
        return [outcome, *sentences(plan.limited_by)]
    return ["Every demand was met."]
