"""Pick up a meter or status file when it changes, but not while it is half written."""

import logging
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

from truephase.errors import InputError
from truephase.formats.files import Format, open_inputs
from truephase.measurements.frames import MeterReadings, StatusChanges

log = logging.getLogger("truephase")

T = TypeVar("T", MeterReadings, StatusChanges)

_GROWING_S = 2.0  # A file that never stands still is read this often, up to its last whole line.
_PATIENCE_S = 30.0  # A file that looks unfinished is taken as it is after standing this long.


class FileWatcher(Generic[T]):
    """A file's content, kept as it was while the file is being written or cannot be read."""

    def __init__(
        self,
        path: Path | None,
        read: Callable[[Path], T],
        nothing: T,
        now: float,
        *,
        must_read: bool = True,
    ) -> None:
        self.path = path
        self._read: Callable[[Path], T] = read
        self.problem: str | None = None
        self.content: T = nothing
        self._seen = self._stamp()
        self._loaded: tuple[int, int] | None = None
        self._changed_at = self._tried_at = now
        self._is_cut = False
        try:
            if path is not None:
                self.content, self._loaded = self._whole_lines(path), self._seen
        except InputError as error:
            if must_read:
                raise
            self.problem, self._loaded = str(error), self._seen

    def refresh(self, now: float) -> bool:
        """Read the file again if that is due; return whether there is new content."""
        before, self._seen = self._seen, self._stamp()
        self._changed_at = now if self._seen != before else self._changed_at
        has_stood = now - self._changed_at > _PATIENCE_S
        if self.path is None or (self._seen == self._loaded and not (self._is_cut and has_stood)):
            self._tried_at = now
            return False
        if self._seen != before and now - self._tried_at < _GROWING_S:
            return False
        self._loaded, self._tried_at, self._is_cut = self._seen, now, False
        try:
            content = self._read(self.path) if has_stood else self._whole_lines(self.path)
        except InputError as error:
            self.problem = f"{error} The earlier readings stand."
            log.warning("%s", self.problem)
            return False
        if not has_stood and content.time_ns.max(initial=0) < self.content.time_ns.max(initial=0):
            self._is_cut = True  # It is being written again from its start.
            return False
        self.content, self.problem = content, None
        log.info("%s: read again.", self.path)
        return True

    def _whole_lines(self, path: Path) -> T:
        """Read a copy, since the file may grow meanwhile. A last line may lack its last digits."""
        file = open_inputs(path, [])[0]
        if file.format != Format.TEXT or file.content != path:
            return self._read(path)
        data = path.read_bytes()
        whole = data[: data.rfind(b"\n") + 1 + (data[:2] == b"\xff\xfe")]
        self._is_cut = whole != data
        if whole.count(b"\n") < 2:
            return self._read(path)
        try:
            with tempfile.TemporaryDirectory(prefix="truephase-") as folder:
                (copy := Path(folder) / path.name).write_bytes(whole)
                return self._read(copy)
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from error
        except OSError:  # There is no room for a copy.
            return self._read(path)

    def _stamp(self) -> tuple[int, int] | None:
        try:
            stat = self.path.stat() if self.path else None
        except OSError:
            return None
        return stat and (stat.st_mtime_ns, stat.st_size)
