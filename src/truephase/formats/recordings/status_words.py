"""Make C37.118's STAT word of the ways that tables and COMTRADE records carry a PMU's status."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa

from truephase.arrays import Floats
from truephase.formats.c37.data import Stat
from truephase.formats.tables.names import DENIED_FAULT, words
from truephase.formats.tables.numbers import EMPTY, is_text, labels
from truephase.formats.tables.table import Table

Flag = tuple[int, bool]
"""The STAT bits that a one-bit channel stands for, and the value at which they are set."""

_PLAIN_FLAGS: dict[str, Flag] = {
    **dict.fromkeys(("unlocked", "syncerror", "synclost"), (Stat.SYNC_LOST, True)),
    **dict.fromkeys(("tsok", "locked", "gpslock", "timelock", "syncok"), (Stat.SYNC_LOST, False)),
    **dict.fromkeys(("pmdok", "datavalid"), (Stat.ABSENT, False)),
    **dict.fromkeys(("datainvalid", "dataerror"), (Stat.ABSENT, True)),
}
# C37.111's Annex H names STAT's own bits, so that 1 is the fault even where the name sounds well.
_ANNEX_H = {"unlk1": 4, "unlk2": 5, "sec1": 6, "sec2": 7, "sec3": 8, "sort": 12, "sync": 13}
_ANNEX_H |= {"pmuerr": 14, "dtvld": 15}
_WORDS = {
    r"unlock|unsync|not ?(locked|sync)|(sync|lock) ?(lost|err)|(bad|suspect) ?time": Stat.SYNC_LOST,
    r"bad(?! ?time)|invalid|not ?valid|(?<!sync )(?<!sync)error|discard|missing|fail": Stat.ABSENT,
    r"^(good|ok|normal|valid|locked|synced|synchroni[sz]ed)$": 0,
}


def flag_named(name: str, *, annex_h: bool = False) -> tuple[str, Flag] | None:
    """Return the station and the meaning of a one-bit channel, such as `P800_TSOK`."""
    said = words(name)
    for ending in ("".join(said[-2:]), "".join(said[-1:])):
        flag = (1 << _ANNEX_H[ending], True) if annex_h and ending in _ANNEX_H else None
        if flag := flag or _PLAIN_FLAGS.get(ending):
            return re.sub(r"(?i)[\W_]*" + r"[\W_]?".join(ending) + r"\W*$", "", name), flag
    return None


class StatusColumn:
    """Reads decimal or hexadecimal words (`8208`, `0x2010`, `20 10`), flags, and plain words."""

    def __init__(self, table: Table, column: int) -> None:
        self.table, named = table, flag_named(table.names[column])
        self._flag = named[1] if named else None
        cells = labels(table, table.sample[column])[0] if is_text(table.sample[column]) else []
        padded = r"(?i)0[\da-f]{3}|(?=.*[a-f])[\da-f]{4}"
        self._is_hex = any(re.fullmatch(padded, cell) for cell in cells)

    def read(self, column: pa.Array) -> Floats:
        """Return the words, with NaN where a cell says nothing."""
        if pa.types.is_integer(column.type) and self._flag is None:
            return np.asarray(column.to_numpy(zero_copy_only=False) % 65536, float)
        texts, rows = labels(self.table, column)
        stat = np.array([self._word(text) for text in texts], float)[rows]
        is_filled = np.array([not re.match(EMPTY, text) for text in texts], bool)[rows]
        self.table.notes.flag("status cells that were not understood", is_filled & np.isnan(stat))
        return stat

    def _word(self, text: str) -> float:
        number = {"true": 1, "false": 0, "yes": 1, "no": 0}.get(text.lower())
        with suppress(ValueError, OverflowError):
            marked = re.fullmatch(r"(?i)0x.*|.*h|[\da-f]{2} [\da-f]{2}", text)
            if marked or (self._is_hex and re.fullmatch(r"(?i)\d+|[\da-f]{4}", text)):
                number = int(text.replace(" ", "").rstrip("hH"), 16)
            else:
                number = int(float(text.replace(",", ".")))
        if number is not None and self._flag is not None:
            return self._flag[0] * (bool(number) == self._flag[1])
        if number is not None:
            return number % 65536 if not text.isalpha() or self._is_hex else np.nan
        text = DENIED_FAULT.sub("ok", text)
        found = [bits for pattern, bits in _WORDS.items() if re.search(pattern, text, re.I)]
        return sum(found) if found else np.nan
