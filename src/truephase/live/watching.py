"""Pick up a meter or status file when it changes."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

from truephase.errors import InputError

log = logging.getLogger("truephase")

T = TypeVar("T")


class Watched(Generic[T]):
    """A file's content, kept as it was while the file is being written or cannot be read."""

    def __init__(self, path: Path | None, read: Callable[[Path], T], nothing: T) -> None:
        self.path, self._read = path, read
        self.problem: str | None = None
        self._seen = self._loaded = self._stamp()
        self.content = nothing if path is None else read(path)

    def refresh(self) -> bool:
        """Read the file again if it has changed and then stood still; return whether it was."""
        before, self._seen = self._seen, self._stamp()
        if self.path is None or self._seen != before or self._seen == self._loaded:
            return False
        self._loaded = self._seen
        try:
            self.content, self.problem = self._read(self.path), None
        except InputError as error:
            self.problem = f"{error} The earlier readings stand."
            log.warning("%s", self.problem)
            return False
        log.info("%s: read again.", self.path)
        return True

    def _stamp(self) -> tuple[int, int] | None:
        try:
            stat = self.path.stat() if self.path else None
        except OSError:
            return None
        return stat and (stat.st_mtime_ns, stat.st_size)
