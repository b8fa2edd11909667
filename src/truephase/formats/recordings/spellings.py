"""The ways that people name phasor columns and channels."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from typing import Literal

from truephase.formats.recordings.status_words import flag_named
from truephase.formats.recordings.stream import Column, Part
from truephase.formats.tables.names import PHASOR_UNITS, squeezed, unit_named
from truephase.measurements.spec import LABELS, Label

PER_UNIT = "per unit"

_PARTS: dict[Part, str] = {
    "mag": "magnitude|magn|mag|amplitude|ampl|amp|rms|abs|m[o\u00f3]dul(?:us|o|e)|mod|betrag",
    "ang": "phase[ _]?angle|angle|[a\u00e1\u00e2]ngulo|ang|phase|fase|phi|theta|arg|winkel",
    "re": "real|re",
    "im": "imaginary|imag|im",
}
_UNIT = "|".join(sorted(PHASOR_UNITS.keys() - {"amp"}, key=len, reverse=True))
_BRACKETED = re.compile(r"[\s_]*[(\[]([^()\[\]]*)[)\]]$")
_PER_UNIT = re.compile(r"(?i)(.*?)[\W_]+(p\.?u\.?|per[ _]?unit)[)\]]?")
_AGGREGATE = re.compile(r"(?i)\b(min|max|count|std|dev|var)")
_GAP = r"[\W_]"
_PART = "|".join(f"(?P<{part}>{spellings})" for part, spellings in _PARTS.items())
# A short part must stand apart ("time" is no imaginary part); a long one need not ("L1MAG").
_NAME = re.compile(
    rf"(?i)(?P<signal>.*?)(?:^|{_GAP}+|(?=mag|ang))(?:{_PART})[)\]]?(?:{_GAP}+(?P<unit>{_UNIT}))?"
)
_UNIT_ONLY = re.compile(rf"(?i)(.*?)(?:^|{_GAP}+)(deg|degrees|rad|radians|kv|ka)")
_ANY_PART = "|".join(_PARTS.values())
_PHASE = r"(?:phase[ _]?)?(?:[abcrywstuv]|l[123])n?"
_PHASE_LAST = re.compile(rf"(?i)(.+?){_GAP}+({_ANY_PART}){_GAP}+({_PHASE}|[vui]{_PHASE})")
# The PMU Connection Tester numbers a device's phasors, and puts their names last.
_TESTER = re.compile(r"(.+) (Voltage|Current)\d+ (Angle|Magnitude) (.+)")
_LETTERED = re.compile(
    rf"(?i)(?:(.*?){_GAP}+)?(v|u|i|voltage|current){_GAP}*(?:phase{_GAP}*)?"
    r"([rywbstuv]|red|yellow|white|blue)n?"
)
_LETTER_SETS = ("ryb", "rwb", "rst", "uvw")
"""What phases A, B and C are called in India and Britain, Australia, and continental Europe."""
# openHistorian puts a point's ID before its tag, and BTrDB the aggregate after a stream's name.
_DECORATION = re.compile(r"(?i)^\[[\w:]+\]\s+|\s*\((mean|avg|average)\)$")
# openPDC's tags number a device's phasors: UTIL_P800-PM1:V and UTIL_P800-PA1:VH are one.
_POINT_TAG = re.compile(
    r"(?i)(?P<device>.+?)[-:]P(?P<part>[MA])(?P<number>\d+)(?::\w*?(?P<kind>[VI])?H?)?"
)
_ROLES: dict[Literal["stat", "frequency"], re.Pattern[str]] = {
    "stat": re.compile(rf"(?i)(^|{_GAP})(stat|status)({_GAP}?(word|flags?))?$|:S$|-SF$"),
    "frequency": re.compile(rf"(?i)(^|{_GAP})(f|fq|freq|frequency)({_GAP}+hz\W?)?$"),
}
_KIND, _POSITIVE = "(v|u|i|voltage|current)", "(1|p|ps|pos|positive)(seq|sequence)?"
_SEQUENCE = re.compile(f"{_KIND}({_POSITIVE})?([lwy]?pm)?|{_POSITIVE}{_KIND}")


def has_phases_last(names: Iterable[str]) -> bool:
    """Tell whether the A of `V_mag_A` is a phase, and not amperes, as it is if B stands so too."""
    return any(_has_phase_last(_BRACKETED.sub("", name[:300])) for name in names)


def _has_phase_last(name: str) -> bool:
    own = _PHASE_LAST.fullmatch(name)
    is_angle = own and re.fullmatch(_PARTS["ang"], own[2].lower())
    return bool(own and (is_angle or own[3].lower() not in ("a", "v")))


def parse_column(
    name: str, unit: str | None = None, station: str | None = None, *, phase_last: bool = False
) -> Column:
    """Split a name such as `Austin_V1LPM_Magnitude (kV)` into signal, part and unit."""
    rest, remark = _DECORATION.sub("", name[:300]), None
    if tester := _TESTER.fullmatch(rest):
        column = parse_column(f"{tester[4]} {tester[3]}", unit, station or tester[1])
        return replace(column, name=name, is_current=tester[2] == "Current")
    if tag := _POINT_TAG.fullmatch(rest):
        device = station or tag["device"]
        return Column(
            f"{station}.{name}" if station else name,
            f"{device}.phasor {tag['number']}",
            "mag" if tag["part"].upper() == "M" else "ang",
            unit,
            device,
            is_current=tag["kind"].upper() == "I" if tag["kind"] else None,
        )
    if per_unit := _PER_UNIT.fullmatch(rest):
        rest, unit, remark = per_unit[1], None, PER_UNIT
        rest += ".mag" * (not (_NAME.fullmatch(rest) or _PHASE_LAST.fullmatch(rest)))
    elif bracketed := _BRACKETED.search(rest):
        before, said = rest[: bracketed.start()], bracketed[1]
        if unit_named(said):
            rest, unit = before, unit_named(said)
        elif (
            not _AGGREGATE.search(said)
            and not _NAME.fullmatch(rest)
            and (_NAME.fullmatch(before) or _PHASE_LAST.fullmatch(before))
        ):
            rest, remark = before, said
    if (phase_last or _has_phase_last(rest)) and (moved := _PHASE_LAST.fullmatch(rest)):
        rest = f"{moved[1]}_{moved[3]}_{moved[2]}"
    part: Part | None = None
    if match := _NAME.fullmatch(rest):
        part = next(part for part in _PARTS if match[part])
        rest, unit = match["signal"], unit_named(match["unit"] or "") or unit
    elif match := _UNIT_ONLY.fullmatch(rest):
        rest, unit = match[1], unit_named(match[2])
    if part is None and unit is not None:
        part = "ang" if unit in ("deg", "rad") else "mag"
    role = next((role for role, spelled in _ROLES.items() if spelled.search(rest)), None)
    role = None if part else role or ("stat" if flag_named(rest) else None)
    if station:
        name, rest = f"{station}.{name}", f"{station}.{rest}".rstrip(".")
    return Column(name, rest, part, unit, station, role=role, remark=remark)


def lettered_phases(columns: Iterable[Column]) -> dict[str, tuple[str, str, Label]]:
    """Return the station, the channel and the label of each signal whose phase is R, Y, B or so.

    A letter counts only beside the two others, since IR alone is a residual current.
    """
    found = {c.signal: m for c in columns if c.part and (m := _LETTERED.fullmatch(c.signal))}
    letters: dict[str, set[str]] = {}
    for match in found.values():
        letters.setdefault(match[1] or "", set()).add(match[3][0].lower())
    named = {}
    for signal, match in found.items():
        station, letter = match[1] or "", match[3][0].lower()
        for three in _LETTER_SETS:
            if letter in three and letters[station] >= set(three):
                place = three.index(letter) + 3 * (match[2][0].lower() in "ic")
                named[signal] = station, re.sub(_GAP, "", signal[match.start(2) :]), LABELS[place]
    return named


def split_signal(signal: str, station: str | None) -> tuple[str, str]:
    """Split a signal's name where a known channel name begins, or else at its last separator."""
    if station:
        return station, signal[len(station) + 1 :]
    gaps = list(re.finditer(r"[\W_]+(?=.)", signal))

    def is_known(name: str) -> bool:
        return bool(label_of(name) or _SEQUENCE.fullmatch(squeezed(name)))

    if is_known(signal) or not gaps:
        return "", signal
    gap = next((gap for gap in gaps if is_known(signal[gap.end() :])), gaps[-1])
    return signal[: gap.start()], signal[gap.end() :]


def sequence_of(channel: str) -> int:
    """Return 0, 1 or 2 for a zero, positive or negative sequence. What is unnamed is positive."""
    name = squeezed(channel)
    is_negative = re.search("2|neg", name) or channel.endswith("-")
    return 0 if re.search("0|zero", name) else 2 if is_negative else 1


def is_positive_sequence(channel: str) -> bool:
    return bool(_SEQUENCE.fullmatch(squeezed(channel)))


def label_of(channel: str) -> Label | None:
    """Recognise a channel's name. V1 and I1 are left alone: they often mean positive sequence."""
    return _aliases().get(squeezed(channel))


@cache
def _aliases() -> dict[str, Label]:
    aliases = {}
    for index, label in enumerate(LABELS):
        phase, number = label[1].lower(), index % 3 + 1
        kinds = ("v", "u", "voltage", "volts") if label[0] == "V" else ("i", "current", "amps")
        forms = [f"{'l' if label[0] == 'V' else 'c'}{number}"]
        for kind in kinds:
            for spelling in (phase, f"phase{phase}", f"l{number}"):
                forms += [kind + spelling, spelling + kind]
            forms += [f"{kind}{phase}{tail}" for tail in ("n", "g", "pm", "lpm", "wpm", "ypm")]
        aliases.update(dict.fromkeys(forms, label))
    return aliases
