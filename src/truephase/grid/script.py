"""Run a user's OpenDSS script without side effects, wherever it was written.

OpenDSS parses every command. This module only hands it the lines one at a time, which lets it
find files by Windows rules, pass over reports and shell commands, and name the line that fails.
"""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from truephase.errors import FeederError, suggestion
from truephase.text import decode

Dss: TypeAlias = Any

MAX_SCRIPT_BYTES = 256 << 20
MAX_SCRIPT_LINES = 5_000_000
_MAX_DEPTH = 32

# The commands that build or change a circuit. The others report, plot, save or run programs.
_MODELLING = frozenset(
    [
        "new",
        "edit",
        "more",
        "m",
        "~",
        "select",
        "solve",
        "enable",
        "disable",
        "reset",
        "set",
        "open",
        "close",
        "next",
        "sample",
        "clear",
        "clearall",
        "calcvoltagebases",
        "setkvbase",
        "buildy",
        "init",
        "allocateloads",
        "buscoords",
        "latlongcoords",
        "makebuslist",
        "makeposseq",
        "reduce",
        "interpolate",
        "reconductor",
        "setloadandgenkv",
        "setbusxy",
        "batchedit",
        "reprocessbuses",
        "var",
        "remove",
    ]
)
_READS_A_FILE = frozenset({"buscoords", "latlongcoords"})
# Options that write files, start threads or run a long study; the model is a snapshot.
_IGNORED_OPTIONS = frozenset(
    [
        "editor",
        "tracecontrol",
        "demandinterval",
        "diverbose",
        "casename",
        "log",
        "recorder",
        "overloadreport",
        "voltexceptionreport",
        "showexport",
        "querylog",
        "showreports",
        "parallel",
        "activeactor",
        "cpu",
        "mode",
        "number",
        "datapath",
        "registryupdate",
    ]
)
_VALUE = r"""(?:"[^"]*"|'[^']*'|\([^)]*\)|\[[^\]]*\]|\{[^}]*\}|[^\s,)\]}]+)"""
_FIRST = re.compile(r"\s*(~|[^\s,=]+)\s*(=?)[\s,]*(.*)")
_OPTION = re.compile(rf"([%\w]+)\s*=\s*({_VALUE})")
_FILE = re.compile(rf"\b((?:pq)?(?:csv|sng|dbl)?file)\s*=\s*({_VALUE})", re.IGNORECASE)
_WRITES = re.compile(
    r"""\b(?:act\w*\s*=\s*["'(\[{]?[dsz]\w*["')\]}]?|debugt?r?a?c?e?\s*=\s*\S+)""", re.IGNORECASE
)
_LIBRARY = re.compile(r"""\b(userm\w*|shaftm\w*|dynadl\w*)\s*=\s*(?!""|''|none)\S""", re.IGNORECASE)
_CODE = re.compile(r"""(?:"[^"]*"|'[^']*'|[^!/]|/(?!/))*""")


@contextmanager
def compiled(script: Path) -> Iterator[Dss]:
    """Yield a private OpenDSS engine that has run `script`."""
    import opendssdirect  # Slow to import, and most commands need it only once.

    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowForms(False)
    dss.Basic.AllowDOScmd(False)
    with tempfile.TemporaryDirectory(prefix="truephase-") as scratch:
        dss.Basic.DataPath(scratch)
        try:
            dss.Text.Command("Set DefaultBaseFrequency=60")
            _Runner(dss).run(script, ())
            if not dss.Basic.NumCircuits():
                raise FeederError(
                    f"{script}: the script defines no circuit. Name the master file, the one "
                    "with 'New Circuit'."
                )
            yield dss
        except opendssdirect.DSSException as error:
            raise FeederError(f"{script}: OpenDSS says: {_reason(error)}") from error
        finally:
            dss.Basic.ClearAll()


class _Runner:
    def __init__(self, dss: Dss) -> None:
        self.dss = dss
        self.folder = Path()
        self.lines_run = 0
        executive = dss.Executive
        self.commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self.options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]

    def run(self, script: Path, parents: tuple[Path, ...]) -> None:
        from opendssdirect import DSSException

        self.folder = script.parent
        in_comment, parents = False, (*parents, script.resolve())
        for number, line in enumerate(_read(script).splitlines(), start=1):
            in_comment = in_comment or line.lstrip().startswith("/*")
            if in_comment:
                in_comment = "*/" not in line
                continue
            place = f"{script}, line {number}"
            try:
                self._run_line(line, place, parents)
            except DSSException as error:
                raise FeederError(
                    f"{place}: OpenDSS says: {_reason(error)} Correct that line."
                ) from error

    def _run_line(self, line: str, place: str, parents: tuple[Path, ...]) -> None:
        code = _CODE.match(line.replace("\x1a", "").replace("\0", ""))
        first = _FIRST.match(code[0]) if code else None
        if code is None or first is None:
            return
        self.lines_run += 1
        if self.lines_run > MAX_SCRIPT_LINES:
            raise FeederError(f"{place}: more than {MAX_SCRIPT_LINES:,} commands. Cut the model.")
        word, is_edit, rest = first.groups()
        command = "edit" if is_edit else _expand(word, self.commands)
        if command is None:
            raise FeederError(
                f"{place}: {word[:40]!r} is not an OpenDSS command."
                f"{suggestion(word, self.commands)} Correct the line, or start it with '!'."
            )
        if command in ("redirect", "compile"):
            self._include(command, rest, place, parents)
        elif command == "cd":
            self.folder = _find(self.folder, self._name(rest)) or self.folder
        elif command in _READS_A_FILE:
            # Coordinates only serve the diagram, so a missing file is no reason to stop.
            if found := _find(self.folder, self._name(rest)):
                self._coordinates(command, found)
        elif command in ("set", "solve"):
            self._set(rest, place)
            if command == "solve":
                self._solve()
        elif command in _MODELLING:
            self.dss.Text.Command(self._made_safe(code[0], place))

    def _include(self, command: str, rest: str, place: str, parents: tuple[Path, ...]) -> None:
        name, before = self._name(rest), self.folder
        found = _find(before, name) or _find(before, name + ".dss")
        if found is None or not found.is_file():
            raise self._missing(name, place)
        if found.resolve() in parents or len(parents) > _MAX_DEPTH:
            raise FeederError(f"{place}: {name!r} includes itself. Remove that {command}.")
        self.run(found, parents)
        if command == "redirect":
            self.folder = before

    def _coordinates(self, command: str, path: Path) -> None:
        with tempfile.TemporaryDirectory(prefix="truephase-") as folder:
            copy = Path(folder) / "coordinates.csv"
            copy.write_text(_read(path), encoding="utf-8")
            self.dss.Text.Command(f'{command} "{copy}"')

    def _set(self, options: str, place: str) -> None:
        for name, value in _OPTION.findall(options):
            option = _expand(name, self.options)
            if option == "datapath":
                self.folder = _find(self.folder, self._name(value)) or self.folder
            elif option not in _IGNORED_OPTIONS:
                self.dss.Text.Command(self._made_safe(f"Set {name}={value}", place))

    def _solve(self) -> None:
        from opendssdirect import DSSException

        try:
            self.dss.Text.Command("Solve")
        except DSSException as error:
            if error.args[0] != _CONTROLS_UNSETTLED:
                raise

    def _made_safe(self, line: str, place: str) -> str:
        if library := _LIBRARY.search(line):
            raise FeederError(
                f"{place}: {library[1]} loads a program, which a feeder script may not do. "
                "Use one of OpenDSS's own models."
            )

        def located(match: re.Match[str]) -> str:
            name = self._name(match[2])
            if found := _find(self.folder, name):
                return f'{match[1]}="{found.resolve()}"'
            raise self._missing(name, place)

        return _FILE.sub(located, _WRITES.sub("", line))

    def _name(self, text: str) -> str:
        """Take a file name from the start of `text`, with its quotes off and variables filled."""
        text = re.sub(r"^file\s*=\s*", "", text.strip(), flags=re.IGNORECASE)
        if text[:1] in tuple("\"'([{"):
            quoted = re.match(_VALUE, text)
            text = quoted[0][1:-1].strip() if quoted else text
        if variable := re.match(r"@\w+", text):
            self.dss.Text.Command(f"var {variable[0]}")
            text = self.dss.Text.Result().strip("{}") + text[variable.end() :]
        return text

    def _missing(self, name: str, place: str) -> FeederError:
        near = suggestion(name, (path.name for path in self.folder.iterdir()))
        return FeederError(
            f"{place}: the file {name!r} is not in {self.folder}.{near} Copy it there, or correct "
            "the name."
        )


_CONTROLS_UNSETTLED = 485  # OpenDSS's "Max Control Iterations Exceeded"; the import solves again.


def _expand(word: str, known: list[str]) -> str | None:
    """Expand an abbreviation as OpenDSS does: an exact name, else the first that it begins."""
    word = word.lower()
    return word if word in known else next((k for k in known if k.startswith(word)), None)


def _find(folder: Path, name: str) -> Path | None:
    """Find `name` by Windows rules. Another machine's absolute path is matched by its tail."""
    parts = [part for part in name.replace("\\", "/").split("/") if part not in ("", ".")]
    try:
        if name.startswith("/") and (found := _walk(Path("/"), parts)):
            return found
        if Path(name).is_absolute() and Path(name).exists():
            return Path(name)
        foreign = re.match(r"[A-Za-z]:|[\\/]", name)
        for start in range(len(parts) if foreign else 1):
            if found := _walk(folder, parts[start:]):
                return found
    except OSError:
        pass
    return None


def _walk(folder: Path, parts: list[str]) -> Path | None:
    for part in parts:
        if (folder / part).exists():
            folder /= part
            continue
        entries = sorted(folder.iterdir()) if folder.is_dir() else []
        match = next((entry for entry in entries if entry.name.lower() == part.lower()), None)
        if match is None:
            return None
        folder = match
    return folder


def _read(path: Path) -> str:
    try:
        if not path.is_file() or path.stat().st_size > MAX_SCRIPT_BYTES:
            raise FeederError(
                f"{path}: not a file of at most {MAX_SCRIPT_BYTES >> 20} MiB. Check the name."
            )
        return decode(path.read_bytes())
    except OSError as error:
        raise FeederError(f"{path}: {error.strerror}. Check the name and permissions.") from error


def _reason(error: Exception) -> str:
    return " ".join(str(error.args[-1]).split())[:400]
