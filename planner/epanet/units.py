"""A network in other units."""

from planner.epanet.inp import Inp, Line
from planner.epanet.project import EN, KW_PER_HP, Project


def in_lps(inp: Inp) -> Inp:
    """The same network in L/s, metres and millimetres."""
    with Project(inp) as project:
        unit, is_metric = project.flow_unit, project.metres_per_length_unit == 1
        if unit == "LPS" and not any(line.keyword(0) == "PRESSURE" for line in inp.lines("OPTIONS")):
            return inp
        project.call("EN_setflowunits", EN.EN_LPS)
        project.call("EN_setoption", EN.EN_PRESS_UNITS, EN.EN_METERS)
        converted = project.saved()
    # The toolkit saves a pump's power to only four decimals.
    powers = {line.id: line for line in inp.lines("PUMPS") if "POWER" in line.text.upper().split()[3:]}
    converted.sections["PUMPS"] = [
        _scaled_power(powers[line.id], 1 if is_metric else KW_PER_HP) if line.id in powers else line
        for line in converted.sections["PUMPS"]
    ]
    converted.notices = inp.notices
    return converted


def _scaled_power(pump: Line, factor: float) -> Line:
    words = list(pump.words)
    at = [word.upper() for word in words].index("POWER", 3) + 1
    words[at] = f"{float(words[at]) * factor:.8g}"
    return pump._replace(words=tuple(words))
