"""What may have caused an event, and what to check next.

A cause is called likely only where the data shows it. One step of a clock looks like any other.
"""

import math

from truephase.events.episodes import IN_DOUBT, TOGETHER, Event

_WIRING_STEP_RAD, _WIRING_SLACK_RAD = math.pi / 6, 0.01
_LOGS = (
    "Compare the receiver's log of position, satellites and signal strength with the start time."
)

_CLOCKS = (  # Words of the detail; whether they make the cause likely; the cause; the check.
    (
        "admitted lost lock",
        True,
        "holdover: the receiver lost its satellites, and said so",
        "Check the antenna and its cable, and look for jamming.",
    ),
    (
        "whole seconds",
        True,
        "a mishandled leap second, or GPS time taken for UTC",
        "Check the firmware and the UTC offset of the receiver and of the PMU.",
    ),
    (
        "sawtooth",
        False,
        "an oscillator that is set only now and then, or an attack",
        "Check that the PMU gets its pulse each second, or its IRIG-B.",
    ),
    ("ramp", False, "a slow attack, or holdover that the PMU did not report", _LOGS),
    ("glitch", False, "a receiver that was disturbed and pulled back, or a short attack", _LOGS),
    ("", False, "an attack, a receiver's fault, or a change of time source", _LOGS),
)
_OTHERS = (
    ("reversed", True, "wiring", "Check the polarity of that transformer's leads."),
    ("phases ", True, "wiring", "Check which phase is on which input, and the channel map."),
    ("ratio", False, "a wrong setting, or a failing transformer", "Check the ratio in the PMU."),
    ("dead", False, "a blown fuse, or an open lead", "Check the fuses and the test switches."),
    ("frozen", False, "a stalled PMU or concentrator", "Compare with the PMU's own display."),
    ("switching", True, "switching", "Confirm it in the switching log, and add it to --status."),
    ("island", False, "an island, or another system", "Check the breakers' log."),
)
_ANY = {
    "fault": ("a failing channel, or a change of the feeder near it", "Test that channel."),
    "feeder": ("a fault, a trip or switching; no clock is accused", "Check the protection's log."),
}


def advice_on(event: Event) -> dict[str, str]:
    """Return the cause and the next check, under their labels."""
    known = _CLOCKS if event.kind == "spoofed" else _OTHERS
    # PMUs' names come after these words, and may be anything.
    said = event.detail.partition("moved with")[0].partition("PMUs: ")[0]
    found = next((own[1:] for own in known if own[0] in said), None)
    is_likely, cause, check = found or (False, *_ANY[event.kind])
    if event.kind == "spoofed":
        steps = event.peak_offset_rad / _WIRING_STEP_RAD
        if round(steps) and abs(steps - round(steps)) * _WIRING_STEP_RAD < _WIRING_SLACK_RAD:
            cause += f"; or wiring, since it is {30 * round(steps)} degrees"
        if "moved with" in event.detail:
            check += " Find whether these PMUs share a receiver."
        if TOGETHER in event.detail or IN_DOUBT in event.detail:
            check += " Check the clocks that stayed, too."
    return {"Likely cause" if is_likely else "Possible causes": cause, "Check next": check}
