"""Run a user's OpenDSS script without side effects, wherever it was written.

OpenDSS parses every command. This module only hands it the lines one at a time, which lets it
find files by Windows rules, pass over reports and shell commands, and name the line that fails.
"""

import re
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from truephase.errors import FeederError, suggestion
from truephase.grid.commands import IGNORED_OPTIONS, MODELLING, Dss, Token, expand, quoted, tokens
from truephase.grid.controls import HeldControls
from truephase.grid.pandapower.tables import is_pandapower
from truephase.grid.pandapower.translation import Translation
from truephase.grid.paths import find_file, read_text

MAX_SCRIPT_LINES = 5_000_000
_MAX_DEPTH = 32
_CONTROLS_UNSETTLED = 485  # OpenDSS's "Max Control Iterations Exceeded"; the import solves again.
_DEFINED_TWICE = 266
_RENAME = "Rename it; or to keep both, put 'Set AllowDuplicates=yes' after 'New Circuit'."

_READS_A_FILE = frozenset({"buscoords", "latlongcoords"})
_FILE_KEYS = ("file", "csvfile", "sngfile", "dblfile", "pqcsvfile")
_MAY_NAME_A_FILE = re.compile(r"(?i)\b(file|cs|sn|db|pq)\w*\s*=|[(\[{\"']\s*[sd]\s*=")
_WRITES = re.compile(
    r"""\b(?:act\w*\s*=\s*["'(\[{]?[dsz]\w*["')\]}]?|debugt?r?a?c?e?\s*=\s*\S+)""", re.IGNORECASE
)
_LIBRARY = re.compile(r"(?i)\b(userm|shaftm|dynadl)\w*")


@dataclass(frozen=True)
class Compiled:
    dss: Dss
    states_frequency: bool
    """Whether the script says what the nominal frequency is."""
    warnings: tuple[str, ...] = ()
    held_volts: Mapping[str, float] = field(default_factory=dict)
    """By node, what a solution of the model as it stands must give."""


@contextmanager
def compiled(script: Path, frequency_hz: float = 60.0) -> Iterator[Compiled]:
    """Yield a private OpenDSS engine that has run `script`, at `frequency_hz` if it states none."""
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
            if is_pandapower(script):
                yield _translated(dss, script)
                return
            runner = _Runner(dss, Path(scratch), frequency_hz)
            runner.run(script, ())
            if runner.late_frequency_hz:  # It works where OpenDSS remembers its last frequency.
                dss.Text.Command("Clear")
                runner = _Runner(dss, Path(scratch), runner.late_frequency_hz)
                runner.run(script, ())
            if not dss.Basic.NumCircuits():
                raise FeederError(
                    f"{script}: the script defines no circuit. Name the master file, the one "
                    "with 'New Circuit'."
                )
            runner.controls.hold()
            stated = runner.states_frequency or dss.Solution.Frequency() != frequency_hz
            yield Compiled(dss, stated)
        except opendssdirect.DSSException as error:
            raise FeederError(f"{script}: OpenDSS says: {_reason(error)}") from error
        finally:
            dss.Basic.ClearAll()


def _translated(dss: Dss, path: Path) -> Compiled:
    translation = Translation(path)
    for command in translation.commands:
        dss.Text.Command(command)
    for bus, x, y in translation.places():
        if dss.Circuit.SetActiveBus(bus) >= 0:
            dss.Bus.X(x)
            dss.Bus.Y(y)
    return Compiled(dss, True, translation.warnings, translation.held_volts)


class _Runner:
    def __init__(self, dss: Dss, scratch: Path, frequency_hz: float) -> None:
        self.dss, self.scratch, self.controls = dss, scratch, HeldControls(dss)
        self.folder, self.lines_run = Path(), 0
        self.states_frequency = False
        self.late_frequency_hz: float | None = None
        """One that is stated after the circuit's source was made at another."""
        executive = dss.Executive
        self.commands = [executive.Command(k + 1).lower() for k in range(executive.NumCommands())]
        self.options = [executive.Option(k + 1).lower() for k in range(executive.NumOptions())]
        dss.Text.Command(f"Set DefaultBaseFrequency={frequency_hz}")

    def run(self, script: Path, parents: tuple[Path, ...]) -> None:
        from opendssdirect import DSSException

        self.folder = script.parent
        in_comment, parents = False, (*parents, script.resolve())
        for number, line in enumerate(re.split(r"\r\n?|\n", read_text(script)), start=1):
            in_comment = in_comment or line.lstrip().startswith("/*")
            if in_comment:
                in_comment = "*/" not in line
                continue
            place = f"{script}, line {number}"
            try:
                self._run_line(re.sub("[\x1a\0]", "", line).strip(), place, parents)
            except DSSException as error:
                remedy = _RENAME if error.args[0] == _DEFINED_TWICE else "Correct that line."
                raise FeederError(f"{place}: OpenDSS says: {_reason(error)} {remedy}") from error

    def _run_line(self, line: str, place: str, parents: tuple[Path, ...]) -> None:
        if not line or not (first := tokens(self.dss, line, 1)):
            return
        self.lines_run += 1
        if self.lines_run > MAX_SCRIPT_LINES:
            raise FeederError(f"{place}: more than {MAX_SCRIPT_LINES:,} commands. Cut the model.")
        name, word = first[0]
        if (command := "edit" if name else expand(word, self.commands)) is None:
            raise FeederError(
                f"{place}: {word[:40]!r} is not an OpenDSS command."
                f"{suggestion(word, self.commands)} Correct the line, or start it with '!'."
            )
        if command in ("redirect", "compile"):
            self._include(command, self._file_names(line), place, parents)
        elif command == "cd":
            self.folder = self._found(self._file_names(line), Path.is_dir) or self.folder
        elif command in _READS_A_FILE:
            # Coordinates only serve the diagram, so a missing file is no reason to stop.
            if found := self._found(self._file_names(line), Path.is_file):
                (self.scratch / "coordinates").write_text(read_text(found), encoding="utf-8")
                self.dss.Text.Command(f"{command} coordinates")
        elif command in ("set", "solve"):
            self._set(tokens(self.dss, line)[1:], place)
            if command == "solve":
                self._solve()
        elif command in MODELLING:
            if command in ("sample", "allocateloads") and self.dss.Basic.NumCircuits():
                self.controls.hold()
            self.dss.Text.Command(self._made_safe(line, place))

    def _file_names(self, line: str) -> list[str]:
        """OpenDSS takes the first token. A name with spaces and no quotes is tried after it."""
        values = [self._filled(value) for _, value in tokens(self.dss, line)[1:]]
        return [" ".join(values[:count]) for count in range(1, len(values) + 1)] or [""]

    def _filled(self, text: str) -> str:
        """The parser on its own does not know the script's variables."""
        if variable := re.match(r"@\w+", text):
            self.dss.Text.Command(f"var {variable[0]}")
            return str(self.dss.Text.Result().strip("{}") + text[variable.end() :])
        return text.strip()

    def _found(self, names: list[str], suits: Callable[[Path], bool]) -> Path | None:
        paths = (find_file(self.folder, name) for name in names if name)
        return next((path for path in paths if path and suits(path)), None)

    def _include(
        self, command: str, names: list[str], place: str, parents: tuple[Path, ...]
    ) -> None:
        before = self.folder
        found = self._found([name + end for name in names for end in ("", ".dss")], Path.is_file)
        if found is None:
            raise self._missing(names[0], place)
        if found.resolve() in parents or len(parents) > _MAX_DEPTH:
            raise FeederError(f"{place}: {names[0]!r} includes itself. Remove that {command}.")
        self.run(found, parents)
        if command == "redirect":
            self.folder = before

    def _set(self, options: list[Token], place: str) -> None:
        dss = self.dss
        for name, value in options:
            option, value = expand(name, self.options) if name else "mode", self._filled(value)
            if option == "datapath":
                self.folder = self._found([value], Path.is_dir) or self.folder
            elif option not in IGNORED_OPTIONS and value:
                dss.Text.Command(self._made_safe(f"Set {name}={quoted(value)}", place))
            self.states_frequency |= option in (
                "defaultbasefrequency",
                "basefrequency",
                "frequency",
            )
            if option == "defaultbasefrequency" and dss.Basic.NumCircuits():
                dss.Vsources.First()
                if dss.Vsources.Frequency() != dss.Solution.Frequency():
                    self.late_frequency_hz = dss.Solution.Frequency()

    def _solve(self) -> None:
        from opendssdirect import DSSException

        try:
            if self.dss.Basic.NumCircuits():
                self.controls.hold()
            self.dss.Text.Command("Solve")
        except DSSException as error:
            if error.args[0] != _CONTROLS_UNSETTLED:
                raise

    def _made_safe(self, line: str, place: str) -> str:
        """Return the line with no writing in it, and with copies of the files that it reads."""
        for name, value in tokens(self.dss, line) if _LIBRARY.search(line) else ():
            if _LIBRARY.search(name) and value.lower() not in ("", "none"):
                raise FeederError(
                    f"{place}: {name} loads a program, which a feeder script may not do. "
                    "Use one of OpenDSS's own models."
                )
        line = _WRITES.sub("", line)
        if not _MAY_NAME_A_FILE.search(line):
            return line
        done = 0
        for name, value in tokens(self.dss, line):
            key, file = name.rpartition(".")[2].lower(), value
            if len(key) < 2 or not any(file_key.startswith(key) for file_key in _FILE_KEYS):
                key, file = next(iter(tokens(self.dss, value, 1)), ("", ""))  # mult=(file=a.csv)
                if not key or not any(file_key.startswith(key.lower()) for file_key in _FILE_KEYS):
                    continue
            if (
                at := line.find(file, line.lower().find(key.lower(), done) + len(key))
            ) >= 0 and file:
                copy = self._copied(file, place)
                line, done = line[:at] + copy + line[at + len(file) :], at + len(copy)
        return line

    def _copied(self, name: str, place: str) -> str:
        """Put a file where OpenDSS looks, under a name that no quote or bracket can upset."""
        if (found := self._found([self._filled(name)], Path.is_file)) is None:
            raise self._missing(name, place)
        copy = Path(tempfile.mkdtemp(dir=self.scratch)) / "input"
        try:
            copy.symlink_to(found.resolve())
        except OSError:  # Windows may not allow links.
            shutil.copyfile(found, copy)
        return copy.relative_to(self.scratch).as_posix()

    def _missing(self, name: str, place: str) -> FeederError:
        near = suggestion(name, (path.name for path in self.folder.iterdir()))
        return FeederError(
            f"{place}: the file {name!r} is not in {self.folder}.{near} Copy it there, or correct "
            "the name."
        )


def _reason(error: Exception) -> str:
    return " ".join(str(error.args[-1]).split())[:400]
