"""What there is to say of a network's plan, for the terminal, the JSON file and the report alike."""

from dataclasses import dataclass
from functools import cached_property

from planner.reports.text import columns, pairs, paragraphs, timetable_text
from planner.reports.timetable import Timetable
from planner.scheduling.network.check import Replay
from planner.scheduling.network.scheduler import NetworkPlan
from userfiles.phrase import sentences
from userfiles.words import amount_text, clock_text, count_text, duration_text

NO_VALID_PLAN = "No valid plan was found. This is the nearest, and it must not be run as it is."
COMPARISON = ("Replayed in EPANET", "Cost", "kWh", "Pumped m3", "Cost per m3", "Valid")
_MAX_FAULTS = 12


@dataclass(frozen=True)
class NetworkSummary:
    result: NetworkPlan

    @cached_property
    def timetable(self) -> Timetable:
        network = self.result.network
        return Timetable(self.result.plan, network.pump_ids, start_clock_s=network.start_clock_s)

    @property
    def title(self) -> str:
        return self.result.network.inp.path.name + ("" if self.result.is_valid else " (NOT VALID)")

    @property
    def subtitle(self) -> str:
        network = self.result.network
        tanks = count_text(len(network.tanks), "tank") if network.tanks else "no tanks"
        return f"{count_text(len(network.pumps), 'pump')}, {tanks}; a day from {clock_text(network.start_clock_s)}"

    def figures(self) -> list[tuple[str, str, str]]:
        """Each a name, a value and a remark."""
        result, plan = self.result, self.result.plan
        most = max(line.starts for line in result.tried.schedule)
        saving, fine_saving = self._savings()
        figures = [
            ("Cost", amount_text(plan.cost), f"{amount_text(plan.energy_kwh)} kWh"),
            ("Pump starts", f"{plan.pump_starts:,}", f"at most {most} for one pump"),
        ]
        if saving is not None and result.is_valid:
            remark = "" if fine_saving is None else f"; {fine_saving:.1%} at a 5-minute step"
            figures.append(("Saving per m3", f"{saving:.1%}", f"against the file's own controls{remark}"))
        verdict = "fails" if result.fine_faults else "holds"
        return [*figures, ("At a 5-minute step", verdict, f"cost {amount_text(result.tried.fine.cost)}")]

    def comparison(self) -> list[list[str]]:
        """Rows under COMPARISON."""
        result = self.result
        ways = [
            ("This plan", result.tried.replay, result.tried.fine),
            ("The file's controls", result.own, result.own_fine),
        ]
        if result.milp and result.milp.tried is not result.tried:
            ways.append(("The MILP's plan", result.milp.tried.replay, result.milp.tried.fine))
        return [
            [
                f"{name}, step {duration_text(replay.step_s)}",
                *map(amount_text, (replay.cost, replay.energy_kwh, replay.pumped_m3)),
                f"{replay.cost_per_m3:.4g}",
                "no" if replay.violation else "yes",
            ]
            for name, *replays in ways
            for replay in {replay.step_s: replay for replay in replays if replay}.values()
        ]

    def warnings(self) -> list[str]:
        result = self.result
        if not result.is_valid:
            return [NO_VALID_PLAN, *_first(tuple(sentences(result.plan.violations)))]
        found = [f"At a 5-minute step: {fault}" for fault in _first(result.fine_faults)]
        for pump, seconds in zip(result.network.pump_ids, result.tried.fine.churning_s.tolist(), strict=True):
            if seconds >= 600:
                found.append(f"Pump {pump} runs for {duration_text(seconds)} with next to no head or no flow.")
        saving, fine_saving = self._savings()
        if saving is not None and fine_saving is not None and saving > 0.001 and fine_saving < saving / 2:
            found.append(f"At a 5-minute step the saving of {saving:.1%} falls to {fine_saving:.1%}.")
        return found

    def notes(self) -> list[str]:
        result = self.result
        notes = list(result.plan.notes)
        if milp := result.milp:
            notes.append(
                f"The MILP with {count_text(milp.pieces, 'piece')} reckoned a cost of "
                f"{amount_text(milp.solution.cost)}, with a gap of {milp.solution.gap:.0%} to its own bound. "
                f"Against EPANET its flows are off by {milp.flow_error:.1%} and its heads by {milp.head_error:.2%}."
            )
        if result.own_faults:
            more = f" ({len(result.own_faults) - 1} more.)" if len(result.own_faults) > 1 else ""
            notes.append(f"The file's own controls break these rules: {result.own_faults[0]}{more}")
        return notes

    def text(self) -> str:
        blocks = [
            f"{self.title}: {self.subtitle}",
            timetable_text(self.timetable),
            columns(COMPARISON, self.comparison(), numeric=range(1, 5)),
            pairs((name, f"{value}  ({remark})") for name, value, remark in self.figures()),
            paragraphs("Notes", self.notes()),
            paragraphs("Warnings", self.warnings()),
        ]
        return "\n\n".join(filter(None, blocks))

    def json_keys(self) -> dict[str, object]:
        result, milp = self.result, self.result.milp
        own = _replay_keys(result.own) | {"violations": result.own_faults}
        return {
            "network": result.network.inp.path.name,
            "start_clock_s": result.network.start_clock_s,
            **_replay_keys(result.tried.replay),
            "violations": sentences(result.plan.violations),
            "five_minute": _replay_keys(result.tried.fine) | {"violations": result.fine_faults},
            "own_controls": own | {"five_minute": result.own_fine and _replay_keys(result.own_fine)},
            "milp": milp
            and {
                "pieces": milp.pieces,
                "model_cost": milp.solution.cost,
                "gap": milp.solution.gap,
                "flow_error": milp.flow_error,
                "head_error": milp.head_error,
                **_replay_keys(milp.tried.replay),
            },
        }

    def _savings(self) -> tuple[float | None, float | None]:
        """Per m3 pumped, as the file's controls seldom leave the tanks where they began."""
        result = self.result

        def saving(ours: Replay, own: Replay | None) -> float | None:
            is_comparable = own and own.run.is_whole and own.cost_per_m3 > 0 and ours.pumped_m3 > 0
            return 1 - ours.cost_per_m3 / own.cost_per_m3 if own and is_comparable else None

        return saving(result.tried.replay, result.own), saving(result.tried.fine, result.own_fine)


def _first(faults: tuple[str, ...]) -> list[str]:
    more = len(faults) - _MAX_FAULTS
    return [*faults[:_MAX_FAULTS], *([f"And {more} more, which --json lists."] if more > 0 else [])]


def _replay_keys(replay: Replay) -> dict[str, object]:
    return {
        "valid": not replay.violation,
        "cost": replay.cost,
        "energy_kwh": replay.energy_kwh,
        "pumped_m3": replay.pumped_m3,
    }
