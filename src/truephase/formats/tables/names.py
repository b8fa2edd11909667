"""Read column names loosely: letter case, separators and units in brackets do not matter."""

import re
import unicodedata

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


def words(name: str) -> list[str]:
    """Split a name at separators and at changes from lower to upper case."""
    name = unicodedata.normalize("NFKC", name)
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).casefold())


def squeezed(name: str) -> str:
    """Return a name's letters and digits, in lower case."""
    return "".join(words(name))


def is_time_name(name: str, configured: str | None = None) -> bool:
    if configured is not None and squeezed(name) == squeezed(configured):
        return True
    parts = words(re.sub(r"[(\[].*", "", name[:100]))
    if not parts or not all(part in _TIME_NAMES | _TIME_QUALIFIERS for part in parts):
        return False
    return bool(_TIME_NAMES & set(parts) or {"start", "end", "ending"} & set(parts))


def find_column(names: list[str], spellings: str) -> int | None:
    """Return the column with the first of the space-separated `spellings` that any has."""
    known = [squeezed(name) for name in names]
    return next((known.index(word) for word in spellings.split() if word in known), None)
