"""The English for the faults that the readings point to."""

from userfiles.phrase import wording

MAIN_LEAK = wording(
    "finding.main_leak",
    'About {size:.2g} L/s of the water from pump "{device}" reaches no tank. Look for a leak in the main.',
)
BY_KIND = {
    "leak": wording(
        "finding.leak",
        'Tank "{device}" loses about {size:.2g} L/s more than before, at all hours. '
        "Look for a leak in it or its outlets.",
    ),
    "passing_valve": wording(
        "finding.passing_valve",
        'Tank "{device}" gets about {size:.2g} L/s while its valve is shut. Check that the valve seats.',
    ),
    "blocked_branch": wording(
        "finding.blocked_branch",
        'Tank "{device}" gets {size:.0%} less than it should. '
        "Look for a blockage, an air lock or a half-shut valve on its branch.",
    ),
    "worn_pump": wording(
        "finding.worn_pump",
        'With pump "{device}" running, the tanks get {size:.0%} less than they should. '
        "Check it for wear, and its strainer, its sump level and the start of the main.",
    ),
}
