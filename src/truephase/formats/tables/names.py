"""Read column names loosely: letter case, separators and units in brackets do not matter."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache

_TIME_NAMES = frozenset(
    [
        "time",
        "t",
        "ts",
        "timestamp",
        "datetime",
        "date",
        "day",
        "epoch",
        "utc",
        "gmt",
        "unixtime",
        "unix",
        "localtime",
        "soc",
        "stamp",
        "timeofday",
        "hour",
        "zeit",
        "datum",
        "uhrzeit",
        "zeitstempel",
        "fecha",
        "hora",
        "heure",
        "horodatage",
        "horodate",
    ]
)
_TIME_QUALIFIERS = frozenset(
    [
        "utc",
        "gmt",
        "local",
        "s",
        "ms",
        "us",
        "ns",
        "sec",
        "seconds",
        "iso",
        "of",
        "and",
        "read",
        "reading",
        "interval",
        "period",
        "start",
        "end",
        "ending",
        "starting",
        "beginning",
        "from",
        "to",
        "sample",
        "measurement",
        "frame",
    ]
)
STARTS = frozenset(["start", "starting", "begin", "beginning", "from", "von"])
ENDS = frozenset(["end", "ending", "until", "to", "he", "bis"])
# Times that are of the record, and not of the measurement.
_CLERICAL = re.compile("revis|creat|updat|modif|insert|receiv|arriv|bill|export|install|zone|qual")
PHASOR_UNITS = {
    "v": "V", "volt": "V", "volts": "V", "kv": "kV", "a": "A", "amp": "A", "amps": "A", "ka": "kA",
    "deg": "deg", "degree": "deg", "degrees": "deg", "\N{DEGREE SIGN}": "deg",
    "rad": "rad", "rads": "rad", "radian": "rad", "radians": "rad",
}  # fmt: skip


def words(name: str) -> list[str]:
    """Split a name at separators and at changes from lower to upper case."""
    name = unicodedata.normalize("NFKC", name)
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold())


@lru_cache(maxsize=1 << 16)
def squeezed(name: str) -> str:
    """Return a name's letters and digits, in lower case."""
    return "".join(words(name))


def unit_named(text: str) -> str | None:
    """Return V, kV, A, kA, deg or rad for any spelling of it."""
    return PHASOR_UNITS.get(text.strip().lower())


def is_time_name(name: str, configured: Sequence[str] = ()) -> bool:
    if configured and squeezed(name) in map(squeezed, configured):
        return True
    parts = words(re.sub(r"[(\[].*", "", name[:100]))
    if not parts or not all(part in _TIME_NAMES | _TIME_QUALIFIERS for part in parts):
        return False
    return bool(_TIME_NAMES & set(parts) or {"start", "end", "ending"} & set(parts))


def mentions_time(name: str) -> bool:
    """Tell whether a name, such as `USAGE_END_TIME`, may be a time's if its cells look so."""
    said = set(words(name[:100]))
    timely = said & (_TIME_NAMES | STARTS | ENDS | {"interval", "period"})
    return bool(timely or re.search("time|date", squeezed(name[:100]))) and not _CLERICAL.search(
        name.lower()
    )


def find_column(names: list[str], spellings: str) -> int | None:
    """Return the column with the first of the space-separated `spellings` that any has."""
    known = [squeezed(name) for name in names]
    return next((known.index(word) for word in spellings.split() if word in known), None)
