"""Read column names loosely: letter case, separators and units in brackets do not matter."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations


def _set_of(text: str) -> frozenset[str]:
    return frozenset(text.split())


_TIME_NAMES = _set_of(
    "time t ts timestamp datetime date day epoch utc gmt unixtime unix localtime soc stamp "
    "timeofday hour zeit datum uhrzeit zeitstempel fecha hora heure horodatage horodate"
)
_TIME_QUALIFIERS = _set_of(
    "utc gmt local s ms us ns sec seconds iso of and read reading interval period start end "
    "ending starting beginning from to sample measurement frame"
)
STARTS = _set_of(
    "start starting begin beginning beginn from von van d\u00e9but debut inicio inizio desde"
)
ENDS = _set_of("end ending ende until to he bis tot fin fine fim hasta")
OFFSET = re.compile(r"(?i)(?:UTC|GMT)\s?([-+\u2212])\s?(\d\d?)(?::?(\d\d))?(?!\d)")
"""A zone in a header, such as UTC-5 or GMT+05:30."""
# Times that are of the record, and not of the measurement.
CLERICAL = re.compile("revis|creat|updat|modif|insert|receiv|arriv|bill|export|install|zone|qual")
DENIED_FAULT = re.compile(r"(?i)\b(no|not|without)[\W_]*(errors?|faults?|fail\w*|bad)|error.?free")
"""A status such as "No Error", which has a bad word in it and is good."""
PHASOR_UNITS = {
    "v": "V", "volt": "V", "volts": "V", "kv": "kV", "a": "A", "amp": "A", "amps": "A", "ka": "kA",
    "deg": "deg", "degree": "deg", "degrees": "deg", "\N{DEGREE SIGN}": "deg", "graus": "deg",
    "grad": "deg", "grados": "deg", "gradi": "deg", "degr\u00e9s": "deg",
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


def word_runs(name: str) -> set[str]:
    """Return each run of a name's words, squeezed."""
    parts = words(name)
    return {"".join(parts[start:stop]) for start, stop in combinations(range(len(parts) + 1), 2)}


def unit_named(text: str) -> str | None:
    """Return V, kV, A, kA, deg or rad for any spelling of it."""
    return PHASOR_UNITS.get(text.strip().lower())


def time_words(name: str) -> list[str]:
    """Like `words`, but also part what databases run together, as in STARTTIME."""
    sides, times = "start|begin|end|from|to|read|interval", "time|date|ts$"
    return words(re.sub(rf"(?i)({sides})(?={times})|({times})(?={sides})", r"\1\2 ", name[:100]))


def is_time_name(name: str, configured: Sequence[str] = ()) -> bool:
    if configured and squeezed(name) in map(squeezed, configured):
        return True
    parts = time_words(OFFSET.sub("", re.sub(r"[(\[].*", "", name[:100])))
    if not parts or not all(part in _TIME_NAMES | _TIME_QUALIFIERS for part in parts):
        return False
    return bool(_TIME_NAMES & set(parts) or {"start", "end", "ending"} & set(parts))


def mentions_time(name: str) -> bool:
    """Tell whether a name, such as `USAGE_END_TIME`, may be a time's if its cells look so."""
    said = set(time_words(name))
    timely = said & (_TIME_NAMES | STARTS | ENDS | {"interval", "period"})
    is_timely = timely or re.search("time|date", squeezed(name[:100]))
    return bool(is_timely and not CLERICAL.search(name.lower()))


def find_column(names: list[str], spellings: str) -> int | None:
    """Return the column with the first of the space-separated `spellings` that any has."""
    known = [squeezed(name) for name in names]
    return next((known.index(word) for word in spellings.split() if word in known), None)
