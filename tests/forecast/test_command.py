from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest

from tankwise.cli import main

ROME = ZoneInfo("Europe/Rome")
END = datetime(2026, 3, 16, tzinfo=UTC)  # a Monday


def lines(spelling="%Y-%m-%d %H:%M", end=END, count=21 * 24, minutes=60, zone=UTC, header="time,east"):
    """The reading is 10 plus the hour on the clock."""
    moments = [(end - timedelta(minutes=minutes * back)).astimezone(zone) for back in range(count, 0, -1)]
    return [header, *(f"{at.strftime(spelling)},{10 + at.hour + at.minute / 60:g}" for at in moments)]


@pytest.fixture
def run(tmp_path):
    def forecast(rows, *options, hours=24, code=0):
        source, out = tmp_path / "history.csv", tmp_path / "out.csv"
        source.write_text("\n".join(rows) + "\n")
        assert main(["forecast", str(source), "--hours", str(hours), "--csv", str(out), *options]) == code
        assert out.exists() == (code == 0)
        return out.read_text().splitlines() if code == 0 else []

    return forecast


def assert_same(written, expected):
    assert written[0] == expected[0]
    ours, theirs = ([row.rsplit(",", 1) for row in rows[1:]] for rows in (written, expected))
    assert [stamp for stamp, _ in ours] == [stamp for stamp, _ in theirs]
    assert [float(value) for _, value in ours] == pytest.approx([float(value) for _, value in theirs], abs=0.05)


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y-%m-%d %H:%M:%S+05:30",
        "%Y/%m/%d %H",
        "%Y%m%d%H%M",
        "%d/%m/%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%y %H.%M",
        "%d-%b-%y %H:%M",
        "%a %B %d %Y %H:%M",
    ],
)
def test_the_next_hours_are_written_as_the_history_is(run, spelling):
    assert_same(run(lines(spelling)), lines(spelling, END + timedelta(days=1), 24))


def test_date_and_time_in_two_columns(run):
    shape = {"spelling": "%d/%m/%Y,%H:%M", "header": "date,time,east"}
    assert_same(run(lines(**shape)), lines(**shape, end=END + timedelta(days=1), count=24))


def test_unix_times_are_forecast_by_the_local_clock(run):
    def rows(first, last):
        moments = [END + timedelta(hours=hour) for hour in range(first, last)]
        return ["t,east", *(f"{at.timestamp():.0f},{10 + at.astimezone(ROME).hour}" for at in moments)]

    assert_same(run(rows(-200, 300), "--timezone", "Europe/Rome", hours=48), rows(300, 348))


@pytest.mark.parametrize("minutes", [5, 15, 30, 180, 1440])
def test_other_steps_are_kept(run, minutes):
    written = run(lines(count=21 * 1440 // minutes, minutes=minutes), hours=48)
    assert_same(written, lines(end=END + timedelta(days=2), count=2880 // minutes, minutes=minutes))


def test_a_history_that_stops_in_mid_hour(run):
    end = END + timedelta(minutes=30)
    written = run(lines(end=end, count=2000, minutes=15), hours=2)
    assert_same(written, lines(end=end + timedelta(hours=2), count=8, minutes=15))


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%Y-%m-%dT%H:%M%z"])
@pytest.mark.parametrize("change", [datetime(2026, 3, 29, 1, tzinfo=UTC), datetime(2026, 10, 25, 1, tzinfo=UTC)])
@pytest.mark.parametrize("hours_after", [-5, 0, 1, 30])
def test_clock_changes_before_and_after_the_end(run, spelling, change, hours_after):
    end = change + timedelta(hours=hours_after)
    written = run(lines(spelling, end, zone=ROME), "--timezone", "Europe/Rome")
    assert_same(written, lines(spelling, end + timedelta(days=1), 24, zone=ROME))


def test_order_repeats_and_missing_rows_do_not_matter(run):
    header, *rows = lines()
    assert_same(run([header, *rows[:250:-1], *rows[:200], *rows[:20]]), run([header, *rows]))


def test_a_logger_that_drifts_by_seconds(run):
    random = np.random.default_rng(0)
    moments = [END + timedelta(hours=hour, seconds=random.uniform(-20, 20)) for hour in range(-480, 0)]
    rows = ["time,east", *(f"{at:%F %T},{10 + index % 24}" for index, at in enumerate(moments))]
    assert_same(run(rows), lines("%F %T", END + timedelta(days=1), 24))


def test_blank_last_rows_still_count_as_history(run):
    rows = lines()
    rows[-30:] = [row.split(",")[0] + "," for row in rows[-30:]]
    assert_same(run(rows), lines(end=END + timedelta(days=1), count=24))


def test_dead_stopped_and_worded_series(run, capsys):
    _, *rows = lines()
    rows = [f"{row},,{5 * (index < 400)},{'ERR' if index == 9 else 2}" for index, row in enumerate(rows)]
    assert run(["time,east,dead,stopped,worded", *rows])[1].split(",")[2:] == ["", "0.0", "2.0"]
    told = capsys.readouterr().err
    assert all(
        words in told for words in ['"dead" has no readings', '"stopped" has read 0', 'line 11, column "worded"']
    )


def test_two_readings_are_enough(run):
    assert run(["t,a", "2026-03-15 22:00,4", "2026-03-15 23:00,4"], hours=1) == ["t,a", "2026-03-16 00:00,4.0"]


def test_semicolons_and_decimal_commas_are_read(run):
    rows = ["time;a", "15.03.2026 22:00;4,5", "15.03.2026 23:00;4,5"]
    assert run(rows, hours=1) == ["time,a", "16.03.2026 00:00,4.5"]


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["time", "east"])
    for hour in range(-48, 0):
        book.active.append([END.replace(tzinfo=None) + timedelta(hours=hour), 3])
    book.save(tmp_path / "history.xlsx")
    assert main(["forecast", str(tmp_path / "history.xlsx"), "--hours", "1", "--csv", str(tmp_path / "out.csv")]) == 0
    assert (tmp_path / "out.csv").read_text().splitlines() == ["time,east", "2026-03-16 00:00:00,3.0"]


def test_an_ambiguous_date_is_never_guessed_silently(run, capsys):
    one_day = ["t,a", "02/03/2026 22:00,4", "02/03/2026 23:00,4"]
    run(one_day, code=2)
    assert "could be 2026-03-02 or 2026-02-03" in capsys.readouterr().err
    assert run(one_day, "--date-order", "mdy")[1].startswith("02/04/2026")
    assert run(["t (DD/MM/YYYY),a", *one_day[1:]])[1].startswith("03/03/2026")
    assert run(lines("%m/%d/%Y %H:%M", END - timedelta(days=10), 96))[1].startswith("03/06/2026")
    assert "in the order mdy" in capsys.readouterr().err


def test_holidays_and_weather_reach_the_forecast(run, tmp_path):
    days = [END + timedelta(days=day) for day in range(-140, 1)]
    heat = [*np.random.default_rng(0).uniform(20, 30, 140), 30]
    rows = ["day,a", *(f"{day:%F},{hot + 20 * (day.weekday() == 6):.1f}" for day, hot in zip(days, heat, strict=True))]
    (tmp_path / "w.csv").write_text("day,c\n" + "".join(f"{d:%F},{c:.1f}\n" for d, c in zip(days, heat, strict=True)))

    def value(*options):
        return float(run(rows[:-1], *options)[1].split(",")[1])

    assert value() == pytest.approx(25, abs=2.5)
    assert value("--holiday", "2026-03-16") == pytest.approx(45, abs=3)
    assert value("--weather", str(tmp_path / "w.csv")) == pytest.approx(30, abs=1.5)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (["time,east"], [], "no rows"),
        (lines(count=1), [], "too few"),
        (["a,b", "1,2", "3,4"], [], "no column holds dates"),
        (["t,a", "2026-01-01 00:00,", "2026-01-01 01:00,"], [], "no readings"),
        ([*lines(count=30), "2026-02-30 00:00,1"], [], 'line 32, column "time"'),
        ([*lines(count=30), "soon,1"], [], '"soon" is not a date'),
        ([*lines(count=30), "2062-03-16 00:00,1"], [], "after every other row"),
        ([*lines(count=30), "2026-03-16 00:00,1O.5"], [], "is not a number"),
        (lines("%F"), [], "most times are repeated"),
        (lines(count=9, minutes=10080), [], "7 days apart"),
        (lines(count=30), ["--timezone", "Europe/Roma"], 'Did you mean "Europe/Rome"'),
        (lines(count=30), ["--holidays", "Narnia"], "two-letter country code"),
    ],
)
def test_bad_input_is_explained(run, capsys, rows, options, message):
    run(rows, *options, code=2)
    assert message in capsys.readouterr().err
