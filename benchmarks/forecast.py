"""A rolling backtest on the Battle of Water Demand Forecasting's inflows. Each forecast sees only the rows before it.

The model's constants were chosen on the data before 24 January 2022. The 26 weeks from then on are scored here.
"""

import argparse
import json
import os
import time
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command line does

import numpy as np

from planner.arrays import Floats
from planner.forecast.calendar import calendar_for
from planner.forecast.clock import HOUR_S, binned
from planner.forecast.continuation import continue_history
from planner.forecast.history import History, read_history
from planner.forecast.model import forecast
from planner.forecast.reserve import M3_PER_LPS_HOUR, daily_errors_m3, margin_curve, reserves_m3, shortfalls_m3
from planner.forecast.smoothing import DAY_H, known_mean
from planner.forecast.timestamps import EPOCH

ZONE = "Europe/Rome"
WEEK_H = 7 * DAY_H
SERVICE_LEVELS = (0.8, 0.9, 0.95, 0.99)
COVER_HOURS = (6, 24)


class Backtest:
    def __init__(self, history: History, weeks: int) -> None:
        self.history = history
        hour = (history.clock_s // HOUR_S).astype(np.intp)
        self.first_hour, self.hours = int(hour.min()), int(np.ptp(hour)) + 1
        self.actual = np.array([binned(hour - self.first_hour, series, self.hours) for series in history.values])
        self.start = self.hours - weeks * WEEK_H

    def scores(self, origins: range, made: list[Floats], hours: slice) -> dict[str, float]:
        """Against the mean of the same hour in the four weeks before, on the hours for which both can be scored."""
        length = made[0].shape[1]
        actual = np.array([self.actual[:, origin : origin + length] for origin in origins])
        past = [[self.actual[:, origin - back * WEEK_H :][:, :length] for back in (1, 2, 3, 4)] for origin in origins]
        ours, theirs = (np.abs(values - actual)[..., hours] for values in (made, known_mean(np.array(past), 1)))
        scored = np.isfinite(theirs)
        error, baseline = ours[scored].mean(), theirs[scored].mean()
        return {"mae_lps": round(error, 3), "baseline_mae_lps": round(baseline, 3), "ratio": round(error / baseline, 3)}

    def weekly(self, zone: str | None, history_days: int | None = None) -> dict[str, object]:
        """As in the competition: a week from each Monday, by the code behind `tankwise forecast`."""
        origins, made = range(self.start, self.hours, WEEK_H), []
        for origin in origins:
            age_h = self.first_hour + origin - self.history.clock_s / HOUR_S
            known = (age_h > 0) & (age_h <= (history_days or np.inf) * DAY_H)
            whole, stamps = self.history, self.history.stamps
            stamps = replace(stamps, clock_s=stamps.clock_s[known], offset_s=stamps.offset_s[known])
            cut = replace(whole, stamps=stamps, clock_s=whole.clock_s[known], values=whole.values[:, known])
            # With no zone there is one row for each clock hour, as in `actual`.
            made.append(np.array([row[1:] for row in continue_history(cut, WEEK_H, calendar_for(zone)).rows], float).T)
        return {
            "first_day": self.scores(origins, made, slice(DAY_H)),
            "days_2_to_7": self.scores(origins, made, slice(DAY_H, None)),
        }

    def daily(self) -> dict[str, object]:
        """As in the service: a day and its reserve from each midnight."""
        origins, made, errors = range(self.start, self.hours, DAY_H), [], []
        spare_m3: dict[str, list[Floats]] = {}
        started_s = time.process_time()
        for origin in origins:
            day = forecast(self.actual[:, :origin], self.first_hour + origin, DAY_H, calendar_for(ZONE))
            made.append(day.values)
            errors.append(self.actual[:, origin : origin + DAY_H] - day.values)
            for cover in COVER_HOURS:
                for level in SERVICE_LEVELS:
                    spare = reserves_m3(day.errors, day.values, level, cover) - shortfalls_m3(errors[-1], cover)
                    spare_m3.setdefault(f"{level:.0%} over {cover} h", []).append(spare)
        cpu_ms = 1000 * (time.process_time() - started_s) / len(origins) / len(self.actual)
        held = {name: np.array(spare)[np.isfinite(spare)] >= 0 for name, spare in spare_m3.items()}
        curve = margin_curve(daily_errors_m3(np.stack(errors, axis=1)), np.sum(made) * M3_PER_LPS_HOUR / len(made))
        return {
            "first_day": self.scores(origins, made, slice(DAY_H)),
            "service_level_held": {name: round(days.mean(), 3) for name, days in held.items()},
            "margin_curve": [
                {"delta": round(delta, 2), "margin_rate": round(rate, 3), "changed_days": int(days)}
                for delta, rate, days in zip(curve.delta, curve.margin_rate, curve.changed_days, strict=True)
            ][::20],
            "days": len(made),
            "cpu_ms_per_series": round(cpu_ms),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--shared", type=Path, default=Path("../shared"), help="the folder with demand/bwdf-inflow.csv")
    parser.add_argument("--weeks", type=int, default=26)
    args = parser.parse_args()
    backtest = Backtest(read_history(args.shared / "demand" / "bwdf-inflow.csv", ZoneInfo(ZONE)), args.weeks)
    figures = {
        "from": f"{EPOCH + timedelta(hours=backtest.first_hour + backtest.start):%Y-%m-%d}",
        "weeks": args.weeks,
        "each_monday": backtest.weekly(ZONE),
        "each_monday_with_no_timezone": backtest.weekly(None),
        "each_monday_from_four_weeks": backtest.weekly(ZONE, history_days=28),
        "each_day": backtest.daily(),
    }
    args.out.parent.mkdir(parents=True, exist_ok=True)
    args.out.write_text(json.dumps(figures, indent=2) + "\n")
    print(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
