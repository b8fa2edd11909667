"""What OpenDSS's commands and options are to an import, and its own parser to read them with."""

import re
from typing import Any, TypeAlias

Dss: TypeAlias = Any
Token = tuple[str, str]
"""A parameter's name, which may be empty, and its value without quotes."""

MODELLING = frozenset(
    [
        "new", "edit", "more", "m", "~", "select", "solve", "enable", "disable", "reset", "set",
        "open", "close", "next", "sample", "clear", "clearall", "calcvoltagebases", "setkvbase",
        "buildy", "init", "allocateloads", "buscoords", "latlongcoords", "makebuslist",
        "makeposseq", "reduce", "interpolate", "reconductor", "setloadandgenkv", "setbusxy",
        "batchedit", "reprocessbuses", "var", "remove",
    ]
)  # fmt: skip
"""The commands that build or change a circuit. The others report, plot, save or run programs."""
IGNORED_OPTIONS = frozenset(
    [
        "editor", "tracecontrol", "demandinterval", "diverbose", "casename", "log", "recorder",
        "overloadreport", "voltexceptionreport", "showexport", "querylog", "showreports",
        "parallel", "activeactor", "cpu", "mode", "number", "datapath", "registryupdate",
    ]
)  # fmt: skip
"""Options that write files, start threads or run a long study; the model is a snapshot."""
_NO_VARIABLE = "\x01"  # The parser on its own has no table of variables, and crashes on an @.


def tokens(dss: Dss, line: str, most: int = 10_000) -> list[Token]:
    """Split a line as OpenDSS does: with its own rules for quotes and comments."""
    parser, found = dss.Parser, list[Token]()
    parser.CmdString(line.replace("@", _NO_VARIABLE))
    while len(found) < most:
        name, value = parser.NextParam(), parser.StrValue()
        if not (name or value):
            break
        found.append((name.replace(_NO_VARIABLE, "@"), value.replace(_NO_VARIABLE, "@")))
    return found


def quoted(value: str) -> str:
    """Return a name or a value as one token, whatever spaces and brackets are in it."""
    if re.fullmatch(r"[\w.+-]+", value):  # In quotes, a number would be read as a formula.
        return value
    pair = next((pair for pair in ('""', "''", "{}", "[]") if pair[1] not in value), "()")
    return pair[0] + value + pair[1]


def edit(dss: Dss, element: str, changes: str) -> None:
    dss.Text.Command(f"Edit {quoted(element)} {changes}")


def expand(word: str, known: list[str]) -> str | None:
    """Expand an abbreviation as OpenDSS does: an exact name, else the first that it begins."""
    word = word.lower()
    return word if word in known else next((k for k in known if k.startswith(word)), None)
