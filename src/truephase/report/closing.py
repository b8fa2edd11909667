"""The closing table, as a terminal and a notebook show it."""

import math
from collections.abc import Sequence

from truephase.arrays import STANDARD_LIMIT_RAD, microseconds
from truephase.report.outcome import MOST_LISTED, Outcome, percent, rest_sentence, worst_first
from truephase.report.page import bound_text, number


def closing_table(
    outcomes: Sequence[Outcome], frequency_hz: float
) -> tuple[list[str], list[list[str]], str]:
    """Return the headings, the rows, and a sentence on the PMUs that are left out, if any are.

    A heading that starts with '>' is of numbers.
    """
    us = microseconds(1.0, frequency_hz)
    outcomes = worst_first(outcomes) if len(outcomes) > MOST_LISTED else outcomes
    header = ["PMU", "verdict", ">offset (deg)", ">offset (us)", ">sigma (us)", ">worst bound (us)"]
    header += [f">within {STANDARD_LIMIT_RAD * us:.1f} us", "detail"]
    rows = [
        [
            own.pmu,
            str(own.verdict),
            number(math.degrees(own.turn_rad), 3, "+"),
            number(own.whole_offset_rad * us, 1, "+"),
            number(own.sigma_rad * us, 1),
            bound_text(own.bound_rad * us),
            percent(own.share_within_limit),
            own.detail,
        ]
        for own in outcomes[:MOST_LISTED]
    ]
    rest = outcomes[MOST_LISTED:]
    return header, rows, f"{rest_sentence(rest, us)}. The report lists them all." if rest else ""
