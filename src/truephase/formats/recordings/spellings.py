"""The ways that people name phasor columns and channels."""

import re
from functools import cache

from truephase.formats.recordings.stream import Column, Part
from truephase.formats.tables.names import squeezed
from truephase.measurements.spec import LABELS, Label

_PARTS: dict[Part, str] = {
    "mag": "magnitude|magn|mag|amplitude|ampl|amp|rms|abs|modulus",
    "ang": "phase[ _]?angle|angle|ang|phase|phi|theta|arg",
    "re": "real|re",
    "im": "imaginary|imag|im",
}
_UNITS = {
    "v": "V", "volt": "V", "volts": "V", "kv": "kV", "a": "A", "amps": "A", "ka": "kA",
    "deg": "deg", "degree": "deg", "degrees": "deg", "\N{DEGREE SIGN}": "deg",
    "rad": "rad", "rads": "rad", "radian": "rad", "radians": "rad",
}  # fmt: skip
_UNIT = "|".join(sorted(_UNITS, key=len, reverse=True))
_BRACKETED = re.compile(rf"(?i)\s*[(\[]\s*({_UNIT})\s*[)\]]$")
_GAP = r"[\W_]"
_PART = "|".join(f"(?P<{part}>{spellings})" for part, spellings in _PARTS.items())
# A short part must stand apart ("time" is no imaginary part); a long one need not ("L1MAG").
_NAME = re.compile(
    rf"(?i)(?P<signal>.*?)(?:^|{_GAP}+|(?=mag|ang))(?:{_PART})[)\]]?(?:{_GAP}+(?P<unit>{_UNIT}))?"
)
_UNIT_ONLY = re.compile(rf"(?i)(.*?)(?:^|{_GAP}+)(deg|degrees|rad|radians|kv|ka)")


def unit_named(text: str) -> str | None:
    return _UNITS.get(text.strip().lower())


def parse_column(name: str, unit: str | None = None, station: str | None = None) -> Column:
    """Split a name such as `Austin_V1LPM_Magnitude (kV)` into signal, part and unit."""
    rest = name[:300]
    if bracketed := _BRACKETED.search(rest):
        rest, unit = rest[: bracketed.start()], unit_named(bracketed[1])
    part: Part | None = None
    if match := _NAME.fullmatch(rest):
        part = next(own for own in _PARTS if match[own])
        rest, unit = match["signal"], unit_named(match["unit"] or "") or unit
    elif match := _UNIT_ONLY.fullmatch(rest):
        rest, unit = match[1], unit_named(match[2])
    if part is None and unit is not None:
        part = "ang" if unit in ("deg", "rad") else "mag"
    if station:
        name, rest = f"{station}.{name}", f"{station}.{rest}".rstrip(".")
    return Column(name, rest, part, unit, station)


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
            for own in (phase, f"phase{phase}", f"l{number}"):
                forms += [kind + own, own + kind]
            forms += [f"{kind}{phase}{tail}" for tail in ("n", "g", "pm", "lpm", "wpm", "ypm")]
        aliases.update(dict.fromkeys(forms, label))
    return aliases
